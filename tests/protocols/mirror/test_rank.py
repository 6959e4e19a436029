"""`mirror` for a rank: the buckets, the far tail and the sum."""

import math

import numpy as np
import pytest

from tallywire import limits
from tallywire.protocols import Batch
from tallywire.protocols.mirror.rank_belief import buckets_of, top_key

from .support import (
    SETTING,
    Exact,
    Stream,
    answers,
    assert_true_bounds,
    assert_within,
    busy,
    truth_of,
)

CHANGES = {
    "slower": lambda rng, size: rng.lognormal(2.5, 0.3, size),
    "faster": lambda rng, size: rng.lognormal(-2.5, 0.3, size),
    "at the median": lambda rng, size: np.ones(size),
}


@pytest.mark.parametrize("size", [1, 70])
@pytest.mark.parametrize("change", list(CHANGES))
def test_a_rank_stays_within_its_bounds_at_every_bucket_when_the_values_change(change, size):
    rng = np.random.default_rng(0)
    stream = Stream("rank", SETTING._replace(eps=0.05, precision=0.05))
    buckets = buckets_of(0.05)
    first_key = buckets.keys_of_few([0.01])[0]
    keys = np.arange(first_key, first_key + 90)
    true_above = np.zeros(len(keys))
    true_sum = 0.0
    batches = [rng.lognormal(0, 1, 1500 * min(size, 20)), *(CHANGES[change](rng, size) for _ in range(300))]
    for batch in batches:
        values = batch.clip(0.011, 50)
        stream.site.add(Batch(values), 0)
        stream.report()
        true_above += (buckets.keys_of(values) >= keys[:, None]).sum(axis=1)
        true_sum += values.sum()
        reading = stream.replica.reading([stream.replica], 0)
        digest = reading.digest
        believed, least, most = np.pad(digest.above, [(0, 0), (0, 1)])[:, digest.keys.searchsorted(keys)]
        assert np.all((least <= true_above) & (true_above <= most))
        assert np.abs((true_above[0] - true_above) - (believed[0] - believed)).max() <= digest.slack
        assert_within(reading.sum, true_sum)


@pytest.mark.parametrize("precision", [limits.PRECISION_MIN, 0.01, limits.PRECISION_MAX])
def test_every_float_lies_in_its_bucket_and_near_its_middle(precision):
    rng = np.random.default_rng(1)
    buckets = buckets_of(precision)
    edges = buckets.values(np.unique(buckets.keys_of(rng.lognormal(0, 100, 500))))[1]
    sizes = np.concatenate([10 ** rng.uniform(-323, 308, 5000), edges * (1 + 1e-11), [5e-324, np.finfo(float).max, 1]])
    values = np.sort(np.concatenate([-sizes, [0.0], sizes]))
    for keys in (buckets.keys_of(values), np.array(buckets.keys_of_few(values.tolist()))):
        middles, lows, highs = buckets.values(keys)
        assert np.abs(keys).max() <= top_key(precision)
        assert np.all((lows <= values) & (values <= highs))
        assert np.all(np.abs(middles - values) <= precision * np.abs(values) + 5e-324)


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


def test_a_few_whole_numbers_have_their_exact_sum():
    stream = Stream("rank")
    for value in (3, 0, 200, -7):
        stream.observe([value])
    assert answers([stream], 0).sum()[0] == 196


def test_the_mean_of_latencies_is_within_a_percent_and_a_half():
    streams = [busy("rank", seed=seed) for seed in range(3)]
    exact = Exact(truth_of(streams, 1))
    mean = float(exact.sum() / exact.count)
    _, low, high = answers(streams, 1).mean()
    assert 0.98 * mean < low <= mean <= high < 1.02 * mean
    assert high - low < 0.03 * mean


def test_a_quiet_site_is_marked_wide_when_only_its_tail_is_in_doubt():
    quiet, active = Stream("rank"), Stream("rank")
    quiet.observe([50.0] * 1000, pane=0)
    quiet.observe([1.0], pane=1)
    active.observe([1.0] * 100_000, pane=5)
    found = answers([quiet, active], 1)
    assert found.quantile(1)[2] > 49
    assert found.wide(counting=False)
    assert not found.wide(counting=True)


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
