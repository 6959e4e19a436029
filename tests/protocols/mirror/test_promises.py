"""What `mirror` promises beyond true bounds: the far tail, exact totals, quiet sites, and what it costs."""

import gc
import math
import tracemalloc

import numpy as np
import pytest

from tallywire import limits
from tallywire.core.estimates import heavy_hitters, top
from tallywire.core.storage.packing import pack
from tallywire.protocols.state import state_of

from .support import (
    PROTOCOLS,
    SETTING,
    Exact,
    Stream,
    answers,
    assert_true_bounds,
    assert_within,
    assert_within_tolerance,
    batch_of,
    truth_of,
)

every_kind = pytest.mark.parametrize("kind", list(PROTOCOLS))


def elements(kind, rng, size):
    if kind == "frequency":
        return [f"/pages/{item}" for item in rng.zipf(1.2, size)]
    return rng.lognormal(-4, 1, size).tolist()


def busy(kind, *, panes=6, batches=60, size=20, seed=0, setting=SETTING):
    rng = np.random.default_rng(seed)
    stream = Stream(kind, setting)
    for pane in range(panes):
        for _ in range(batches):
            stream.observe(elements(kind, rng, size), pane=pane)
    return stream


def test_p99_and_p999_are_within_their_stated_ranks_through_an_incident():
    rng = np.random.default_rng(1)
    streams = [Stream("rank") for _ in range(3)]
    panes = {}
    for tick in range(360):
        pane = tick // 30
        for site, stream in enumerate(streams):
            values = rng.lognormal(-4 + tick / 900, 1, 50) * (5 if site == 0 and 140 < tick < 180 else 1)
            stream.observe(values.tolist(), pane=pane)
            panes.setdefault(pane, []).append(values)
            if site == 0:  # the others have not yet heard of a new pane
                window = np.concatenate([part for own in range(max(pane - 4, 0), pane + 1) for part in panes[own]])
                found = answers(streams, pane - 4)
                assert not found.wide(counting=False)
                for share, least, most in ((0.99, 0.9887, 0.9913), (0.999, 0.99887, 0.99913), (1, 1, 1), (0, 0, 0)):
                    low, high = np.quantile(window, [least, most], method="inverted_cdf")
                    assert 0.99 * low <= found.quantile(share)[0] <= 1.01 * high


@pytest.mark.parametrize("batch", [1, 10, 100])
def test_the_lower_bound_of_p99_shows_a_few_slow_requests_at_the_next_report(batch):
    stream = busy("rank", size=50)
    slow = 0
    while slow < 0.013 * stream.truth(1).total():
        stream.observe([20.0] * batch)
        slow += batch
    assert answers([stream], 1).quantile(0.99)[1] > 19.5


@every_kind
def test_a_small_stream_is_exact(kind):
    rng = np.random.default_rng(2)
    stream = Stream(kind)
    for count in range(1, 101):
        stream.observe(elements(kind, rng, 1), pane=count // 25)
        found = answers([stream], 0)
        assert found.count() == (count, count, count)
    if kind == "frequency":
        assert found.items == stream.truth(0)
    if kind == "rank":
        assert found.quantile(0.5)[0] == pytest.approx(Exact(stream.truth(0)).quantile(0.5), rel=0.01)


def test_a_few_whole_numbers_have_their_exact_sum():
    stream = Stream("rank")
    for value in (3, 0, 200, -7):
        stream.observe([value])
    assert answers([stream], 0).sum()[0] == 196


@every_kind
def test_one_large_batch_is_counted_without_a_lead(kind):
    stream = busy(kind, panes=1, batches=3, size=5000)
    assert answers([stream], 0).count()[0] == 15_000


def test_the_mean_of_latencies_is_within_a_percent_and_a_half():
    streams = [busy("rank", seed=seed) for seed in range(3)]
    exact = Exact(truth_of(streams, 1))
    mean = float(exact.sum() / exact.count)
    _, low, high = answers(streams, 1).mean()
    assert 0.98 * mean < low <= mean <= high < 1.02 * mean
    assert high - low < 0.03 * mean


@every_kind
def test_a_site_that_leaves_hands_over_what_it_held_back(kind):
    stream = busy(kind)
    assert answers([stream], 1).count()[2] > stream.truth(1).total()
    stream.hand_over()
    for first in range(1, 6):
        found, truth = answers([stream], first), stream.truth(first)
        assert found.count() == (truth.total(),) * 3
        assert_within_tolerance(kind, found, truth, SETTING)
        for share in (0.01, 0.5, 0.99) if kind == "rank" else ():
            value, low, high = found.quantile(share)
            assert value == pytest.approx(Exact(truth).quantile(share), rel=0.01)
            assert high / low < 1.021


@every_kind
def test_a_quiet_site_is_marked_wide_once_what_it_held_back_matters(kind):
    rng = np.random.default_rng(3)
    stream = busy(kind, size=50)
    for _ in range(20):
        stream.observe(elements(kind, rng, 1), pane=6)
    for first in range(2, 7):
        assert_true_bounds(kind, answers([stream], first), stream.truth(first))
    assert not answers([stream], 3).wide(counting=kind == "count")
    assert answers([stream], 6).wide(counting=kind == "count")
    assert answers([stream], 7).count() == (0, 0, 0)
    stream.observe(elements(kind, rng, 1), pane=10)
    assert_within_tolerance(kind, answers([stream], 6), stream.truth(6), SETTING)


def test_a_quiet_site_is_marked_wide_when_only_its_tail_is_in_doubt():
    quiet, active = Stream("rank"), Stream("rank")
    quiet.observe([50.0] * 1000, pane=0)
    quiet.observe([1.0], pane=1)
    active.observe([1.0] * 100_000, pane=5)
    found = answers([quiet, active], 1)
    assert found.quantile(1)[2] > 49
    assert found.wide(counting=False)
    assert not found.wide(counting=True)


@every_kind
@pytest.mark.parametrize("panes", [1, 2, 5])
def test_totals_add_up_to_the_lifetime_through_gaps_outages_and_restarts(kind, panes):
    rng = np.random.default_rng(4)
    stream = Stream(kind, SETTING._replace(panes=panes))
    pane = 0
    for step in range(900):
        pane += int(rng.choice([0, 1, 9], p=[0.95, 0.04, 0.01]))
        stream.add(elements(kind, rng, 9), pane=pane)
        if step % 300 > 200:
            stream.told = False
            continue
        before = stream.sum
        if stream.report():
            assert stream.elements == 9 * (step + 1)
        assert stream.sum >= before
    stream.hand_over()
    assert stream.elements == 9 * 900
    if kind == "rank":
        assert stream.sum == pytest.approx(float(Exact(stream.truth(0)).sum()), rel=1e-4)


@every_kind
def test_a_coordinator_without_state_gets_the_window_back_and_counts_only_that(kind):
    stream = busy(kind, panes=9)
    stream.replica, totals = stream.protocol.replica(SETTING).updated(stream.site.resync(8), 108)
    assert totals.elements == stream.truth(4).total()
    assert_within_tolerance(kind, answers([stream], 104), stream.truth(4), SETTING)


def test_no_heavy_hitter_hides_among_the_items_that_were_never_named():
    rng = np.random.default_rng(5)
    streams = [Stream("frequency") for _ in range(3)]
    for tick in range(60):
        for stream in streams:
            common = rng.integers(0, 60, 30).tolist()  # each has about eps of the elements
            stream.observe(common + rng.integers(100, 10**9, 20).tolist(), pane=tick // 20)
        found, truth = answers(streams, 0), truth_of(streams, 0)
        rows, incomplete = heavy_hitters([found], 0.01)
        assert not incomplete
        threshold = 0.01 * truth.total()
        assert {item for item in truth if truth[item] >= threshold} <= {row[0] for row in rows}
        for item, *bounds in top([found], 10):
            assert_within(bounds, truth[item])


def test_names_stay_bounded_without_a_window(monkeypatch):
    """Each item is heavy when it comes, and no longer so once the stream has grown."""
    monkeypatch.setattr(limits, "NAMES_PER_EPS", 0)  # which leaves 256
    stream = Stream("frequency", SETTING._replace(eps=0.05, panes=1))
    most = 0
    for round_number in range(400):
        weight = int(1.085**round_number) + 1
        stream.observe([round_number], [weight])
        most = max(most, len(stream.replica.belief.names))
    assert most == 256
    assert len(stream.replica.belief.names) < 200
    assert_within_tolerance("frequency", answers([stream], 0), stream.truth(0), stream.setting)


@every_kind
def test_state_levels_off_while_items_and_values_keep_changing(kind):
    stream = Stream(kind)
    sizes = []
    for pane in range(120):
        stream.observe(
            [1.3 ** (pane * 10 + step) for step in range(10)] if kind == "rank" else [f"{pane:04}"], pane=pane
        )
        sizes.append(len(pack(state_of(stream.replica))) + len(pack(state_of(stream.site))))
    assert sizes[-1] <= 1.1 * sizes[20]


@every_kind
def test_departed_sites_fold_into_bounded_state_with_true_bounds(kind):
    rng = np.random.default_rng(6)
    setting = SETTING._replace(eps=0.05, precision=0.05)
    folded = PROTOCOLS[kind].replica(setting)
    streams, sizes = [], []
    for number in range(240):
        stream = Stream(kind, setting)
        stream.observe(elements(kind, rng, 80), pane=number // 12)
        stream.observe(elements(kind, rng, 1))
        if number % 2:
            stream.hand_over()
        streams.append(stream)
        folded = folded.folded(stream.replica)
        sizes.append(len(pack(state_of(folded))))
    assert sizes[-1] < 1.2 * sizes[119]
    for first in (0, 15, 19):
        assert_true_bounds(kind, answers(streams, first, [folded]), truth_of(streams, first))
    assert not answers(streams, 15, [folded]).wide(counting=False)


def test_long_items_at_a_small_eps_widen_the_bounds_instead_of_overfilling_a_message(monkeypatch):
    monkeypatch.setattr(limits, "NEW_ITEM_BYTES", 200_000)
    rng = np.random.default_rng(7)
    stream = Stream("frequency", SETTING._replace(eps=1e-5))
    stream.observe([rng.bytes(16384) for _ in range(40)])
    stream.observe(["short"] * 3)
    found = answers([stream], 0)
    assert max(map(len, stream.messages)) <= 200_000
    assert found.wide(counting=False)
    assert heavy_hitters([found], 0.01).incomplete
    assert_true_bounds("frequency", found, stream.truth(0))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("weight", [1, 2**40])
def test_the_finest_rank_over_600_decades_fits_in_a_message(weight):
    rng = np.random.default_rng(8)
    setting = SETTING._replace(eps=1e-5, tail=limits.TAIL_MIN, precision=limits.PRECISION_MIN, panes=2)
    stream = Stream("rank", setting)
    for pane in range(3):
        size = 190_000
        values = 10 ** rng.uniform(-300, 300, size) * rng.choice([-1, 1], size)
        stream.add(values.tolist(), rng.integers(1, weight + 1, size).tolist(), pane)
    stream.report()
    stream.hand_over()
    assert max(map(len, stream.messages)) <= limits.MIRROR_MESSAGE_BYTES
    assert_true_bounds("rank", answers([stream], 1), stream.truth(1))


def test_a_small_pane_keeps_its_tail_behind_a_huge_one():
    stream = Stream("rank")
    stream.observe([100.0 * 2**power for power in range(21)], pane=0)
    stream.observe([1.0] * 7, [2**53] * 7, pane=1)
    stream.told = False
    for speak in (stream.report, stream.hand_over):
        speak()
        assert_true_bounds("rank", answers([stream], 0), stream.truth(0))
        assert answers([stream], 0).quantile(1)[0] == pytest.approx(100 * 2**20, rel=0.01)


def test_a_sum_that_overflows_is_unbounded_until_its_pane_has_expired():
    stream = Stream("rank")
    stream.observe([1.7e308, 1.7e308], pane=0)
    stream.observe([2.0], pane=1)
    assert answers([stream], 0).sum()[1:] == (0, math.inf)
    stream.observe([3.0], pane=5)
    assert answers([stream], 1).sum() == pytest.approx((5, 5, 5), rel=0.01)
    assert stream.sum == pytest.approx(5)


@pytest.mark.parametrize(
    ("kind", "size", "most"), [("count", 20, 170), ("frequency", 20, 320), ("rank", 1, 1400), ("rank", 20, 1500)]
)
def test_a_window_of_steady_traffic_takes_few_bytes(kind, size, most):
    stream = busy(kind, panes=5, batches=240, size=size)
    stream.messages.clear()
    rng = np.random.default_rng(9)
    for tick in range(1200):
        stream.observe(elements(kind, rng, size), pane=5 + tick // 240)
    assert len(stream.messages) < 125
    assert sum(map(len, stream.messages)) < most


@every_kind
def test_an_early_report_comes_only_from_a_stream_that_would_soon_be_due(kind):
    rng = np.random.default_rng(10)
    stream = busy(kind)
    silent = early = 0
    for _ in range(200):
        if not stream.observe(elements(kind, rng, 5)):
            message = stream.deliver(stream.site.report_early(stream.pane))
            early += bool(message)
            silent += not message
    assert silent > 5 * early > 0
    assert_within_tolerance(kind, answers([stream], 1), stream.truth(1), SETTING)


@pytest.mark.parametrize(("kind", "source"), [("rank", "latencies"), ("frequency", "zipf"), ("frequency", "unique")])
@pytest.mark.parametrize("size", [30, 1000])
def test_a_stream_takes_under_90_kb_whatever_its_rate(kind, source, size):
    rng = np.random.default_rng(11)

    def filled():
        site = PROTOCOLS[kind].site(SETTING)
        for tick in range(42):
            values = [f"/users/{user}" for user in rng.integers(0, 10**9, size)] if source == "unique" else None
            site.add(batch_of(kind, values or elements(kind, rng, size)), tick // 6)
            site.report(tick // 6)
        return site

    filled()  # so that what all streams share is not counted
    tracemalloc.start()
    site = filled()
    gc.collect()
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert site.seen.lifetime == 42 * size
    assert used < 90_000, used
