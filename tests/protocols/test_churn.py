"""Every method with sites that come and go: bounds stay true, and the coordinator stops growing."""

import numpy as np
import pytest

from benchmarks.halves import Stream, batch_of
from tallywire.core import estimates
from tallywire.limits import CHURN_DEPARTURES
from tallywire.protocols import Setting
from tests.support import METHODS

from .support import KINDS, RANDOM_METHODS, drawn, grid, probe

BOUNDED = [method for method in METHODS if method != "exact"]
SETTING = Setting(0.1, 0.01, 4)


def churn(stream, data, each):
    """Three workers at a time, who hand over, are killed, or run the release. Yield after each."""
    for worker in range(len(data) // each):
        if worker % 3 == 2:
            stream.released.add(worker)
        stream.work(worker, data[worker * each : (worker + 1) * each])
        if worker >= 3:
            stream.leave(worker - 3, cleanly=worker % 3 == 0)
        yield worker + 1


def assert_true_bounds(stream, data):
    answers = stream.answers()
    asked = [probe("count", answers, data), probe(stream.kind, answers, data)]
    if stream.kind == "frequency":
        asked += [(bounds, (data == item).sum()) for item, *bounds in estimates.top([answers], 5).rows]
        asked += [(answers.frequency(item), (data == item).sum()) for item in (2, 50, data[-1].item(), -1)]
    if stream.kind == "rank":
        shares = (0, 0.01, 0.5, 0.9, 1)
        asked += [(answers.quantile(share), np.quantile(data, share, method="inverted_cdf")) for share in shares]
    for (_, low, high), truth in asked:
        assert low <= truth <= high
    assert not answers.wide(counting=True)
    assert not answers.wide(counting=False)


def assert_levels_off(method, kind, workers, each):
    stream = Stream(method, kind, SETTING)
    data = drawn(kind, workers * each, np.random.default_rng(1))
    sizes = []
    for done in churn(stream, data, each):
        if done % (workers // 12) == 0:
            assert_true_bounds(stream, data[: done * each])
            sizes.append(stream.stored_bytes())
    assert max(sizes[8:]) <= 1.2 * max(sizes[:4])


@grid({"method": "dithered"}, method=BOUNDED, kind=KINDS)
def test_the_state_levels_off_and_the_bounds_hold(method, kind):
    assert_levels_off(method, kind, 600, 250)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frequency", "rank"])
@pytest.mark.parametrize("method", BOUNDED)
def test_100_000_departures(method, kind):
    assert_levels_off(method, kind, 100_000, 4)


@pytest.mark.parametrize("kind", ["frequency", "rank"])
def test_a_small_cluster_that_shuts_down_is_not_folded(kind):
    stream = Stream("deterministic", kind, SETTING)
    for site in range(CHURN_DEPARTURES - 1):
        for start in range(4):
            stream.feed(site, batch_of(kind, np.array([4 * site + start])))
        stream.leave(site)
    assert stream.answers().frequency(3) == (1, 1, 1) if kind == "frequency" else stream.answers().rank(9) == (9, 9, 9)


def test_a_query_does_not_change_when_values_are_folded():
    answers = []
    for curious in (False, True):
        stream = Stream("deterministic", "rank", Setting(0.005, 0.01, 4))
        for _ in churn(stream, drawn("rank", 9000, np.random.default_rng(1)), 150):
            if curious:
                stream.answers()
        answers.append([stream.answers().quantile(share) for share in (0.1, 0.5, 0.9)])
    assert answers[0] == answers[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("n", [30_011, 47_000])
def test_sites_that_hand_over_leave_an_exact_count(method, kind, n):
    stream = Stream(method, kind, SETTING)
    data = drawn(kind, n, np.random.default_rng(n))
    for site, own in enumerate(np.array_split(data, 3)):
        stream.work(site, own[:-7])
        stream.work(site, own[-7:])
    before = stream.answers().count()
    for site in range(3):
        stream.leave(site)
    unchanged = (method, kind) in (("sampling", "count"), ("randomized", "rank"))
    assert before[1] < before[2]
    assert stream.answers().count() == pytest.approx(before if unchanged else (n, n, n))
    assert_true_bounds(stream, data)


@pytest.mark.parametrize("kind", ["frequency", "rank"])
def test_a_deterministic_site_that_hands_over_narrows_every_bound(kind):
    """Sorted input puts all that is held back on one side."""
    for n in range(3000, 9000, 377):
        data = np.arange(n) // 150 if kind == "frequency" else np.arange(n, 0, -1)
        stream = Stream("deterministic", kind, SETTING)
        stream.work(0, data)
        ask = "frequency" if kind == "frequency" else "rank"
        _, low, high = getattr(stream.answers(), ask)(n // 2)
        stream.leave(0)
        answers = stream.answers()
        for x in np.unique(data)[:: 1 if kind == "frequency" else 23].tolist():
            _, now_low, now_high = getattr(answers, ask)(x)
            assert now_low <= (data == x if kind == "frequency" else data < x).sum() <= now_high
        _, now_low, now_high = getattr(answers, ask)(n // 2)
        assert now_high - now_low < high - low


@grid({"kind": "frequency", "late": True}, method=RANDOM_METHODS, kind=KINDS, late=[False, True])
def test_1000_sites_for_8_planned_stay_within_twice_eps(method, kind, late):
    stream = Stream(method, kind, Setting(0.1, 0.1, 8))
    data = drawn(kind, 200_000, np.random.default_rng(3))
    early = 150_000 if late else 0
    for site, own in enumerate(np.split(data[:early], 8) if late else ()):
        stream.work(site, own)
    for half in np.split(data[early:], 2):
        for site, own in enumerate(np.split(half, 1000)):
            stream.feed(site, batch_of(kind, own))
    (_, low, high), truth = probe(kind, stream.answers(), data)
    assert low <= truth <= high <= low + 2 * 2 * 0.1 * len(data)


@pytest.mark.parametrize(
    ("method", "kind", "message"),
    [
        ("dithered", "count", (5, 1)),
        ("dithered", "rank", (7, 10**9)),
        ("dithered", "rank", (6, *[1.0] * 200)),
        ("deterministic", "count", (3, 1)),
        ("deterministic", "frequency", (4, "item", 0)),
        ("deterministic", "rank", (3, 1.0, 10**9)),
    ],
)
def test_an_impossible_hand_over_is_refused(method, kind, message):
    stream = Stream(method, kind, SETTING)
    stream.work(0, drawn(kind, 30_000, np.random.default_rng(7)))
    stream.coordinator.check(0, stream.sites[0].hand_over())
    with pytest.raises(ValueError, match=r"fall|fit|needs"):
        stream.coordinator.check(0, [message])
    if kind == "rank":
        with pytest.raises(ValueError, match="fit"):
            stream.coordinator.check(1, stream.sites[0].hand_over())
