"""The arithmetic of queries at its edges: missing elements, unlisted items, sums, copies and tails."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.halves import Stream, batch_of
from tallywire.core import estimates
from tallywire.core.estimates import Combined, Tails, combine
from tallywire.protocols import Batch, Error, Reading, Setting
from tallywire.protocols.catalog import built_in
from tests.protocols.mirror.support import SETTING, SHARES, Exact, assert_within
from tests.protocols.mirror.support import Stream as MirrorStream
from tests.protocols.support import drawn
from tests.support import METHODS


def stream_of(method, kind, data, eps=0.01):
    stream = Stream(method, kind, Setting(eps, 0.01, 1))
    stream.work(0, np.asarray(data))
    return stream


def exact_reading(values):
    return stream_of("exact", "rank", values).coordinator.reading()


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30), st.integers(1, 30), st.integers(0, 20))
def test_a_quantiles_bounds_hold_wherever_the_missing_elements_lie(values, missing, twentieths):
    def truth(elements):
        return sorted(elements)[max(math.ceil(Fraction(twentieths, 20) * len(elements)) - 1, 0)]

    _, low, high = Combined([exact_reading(values)], missing, 0.01).quantile(twentieths / 20)
    assert low == truth(values + [-math.inf] * missing)
    assert high >= truth(values + [math.inf] * missing)
    assert high < math.inf or truth(values + [math.inf] * (missing + 1)) == math.inf


@pytest.mark.parametrize("method", METHODS)
def test_only_the_quantiles_that_missing_elements_can_reach_are_unbounded(method):
    reading = stream_of(method, "rank", drawn("rank", 50_000, np.random.default_rng(1)), 0.05).coordinator.reading()
    answers = Combined([reading], 1000, 0.05)
    unbounded = [tuple(map(math.isinf, answers.quantile(share)[1:])) for share in (0.01, 0.03, 0.5, 0.97, 0.99)]
    assert unbounded == [(True, False), (False, False), (False, False), (False, False), (False, True)]


def test_a_selection_that_is_wholly_missing_is_not_empty():
    empty = Combined([], 0, 0.01)
    unknown = Combined([], 900, 0.01)
    assert empty.quantile(0.5) is unknown.quantile(0.5) is None
    assert (empty.missing, empty.count(), empty.wide(counting=False)) == (0, (0, 0, 0), False)
    assert (unknown.missing, unknown.count(), unknown.wide(counting=False)) == (900, (0, 0, 900), True)
    assert estimates.heavy_hitters([empty], 0.1) == ([], False, 0)
    assert estimates.heavy_hitters([unknown], 0.1) == ([], True, unknown.missing)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", [0.01, 0.03])
def test_a_heavy_item_is_listed_or_the_list_says_that_it_may_be_incomplete(method, share):
    """The item comes last, where a deterministic site holds all of it back."""
    data = np.concatenate([np.arange(1, 98_201), np.zeros(1800, int)])
    stream = stream_of(method, "frequency", data[:-1800])
    stream.feed(0, batch_of("frequency", data[-1800:]))
    rows, incomplete, _ = estimates.heavy_hitters([stream.answers()], share)
    listed = [item for item, *_ in rows]
    if share > 0.018:
        assert not incomplete
    elif method == "deterministic":
        assert incomplete and 0 not in listed
    else:
        assert 0 in listed


def test_a_count_with_no_sure_bound_is_given_twice_its_radius():
    rough = Combined([Reading(1000, Error(50))], 0, 0.05)
    bounded = Combined([Reading(1000, Error(50, 300))], 0, 0.05)
    assert (rough.threshold(0.1), bounded.threshold(0.1)) == pytest.approx((90, 95))


def test_bounds_under_selection_leave_a_quarter_of_delta_for_such_a_count():
    def radius(count_error):
        error = Error(1, selected=lambda share, _: 1 / share)
        value, _, high = Combined([Reading(1e6, count_error, {"a": 1e5}, error=error)], 0, 0.05).selected("a")
        return high - value

    assert radius(Error(50)) / radius(Error(50, 100)) == pytest.approx(4 / 3)
    assert radius(Error(50, 1e6)) / radius(Error(50, 100)) == pytest.approx(2, rel=0.25)


def test_errors_of_a_users_protocol_are_added():
    readings = [Reading(100, Error(3)), Reading(100, Error(4)), Reading(100, Error.certain(5))]
    assert Combined(readings, 0, 0.1).count() == (300, 288, 312)


def test_the_sum_and_mean_of_exact_ranks():
    answers = Combined([exact_reading([1, 2, 2]), exact_reading([-9, 10])], 0, 0.01)
    assert answers.sum() == (6, 6, 6)
    assert answers.mean() == (1.2, 1.2, 1.2)
    values = np.random.default_rng(1).normal(size=10_000) * 1e9
    _, low, high = Combined([exact_reading(values)], 0, 0.01).sum()
    assert low <= math.fsum(values) <= high < low + 2


def test_a_mean_divides_the_widest_way():
    for low, high, expected in ((90, 110, (7.5, 13.75)), (-110, -90, (-13.75, -7.5)), (-90, 110, (-11.25, 13.75))):
        reading = Reading(10, Error.certain(2), sum=((low + high) / 2, low, high))
        assert Combined([reading], 0, 0.2).mean()[1:] == expected


def test_a_sum_that_cannot_be_had():
    exact = exact_reading([1, 2])
    mixed = Combined([exact, stream_of("dithered", "rank", [3]).coordinator.reading()], 0, 0.01)
    assert mixed.sum() is mixed.mean() is None
    assert Combined([], 0, 0.01).sum() == (0, 0, 0)
    assert Combined([], 0, 0.01).mean() is None
    assert Combined([exact], 1, 0.01).sum() == (3, -math.inf, math.inf)
    assert Combined([exact], 1, 0.01).mean() == (1.5, -math.inf, math.inf)
    assert Combined([exact_reading([1e308, 1.1e308])], 0, 0.01).sum()[1:] == (-math.inf, math.inf)


def test_streams_with_differing_numbers_of_copies():
    assert estimates.by_copy([]) == [[]]
    assert estimates.by_copy(["a", "bcd", "efghi"]) == [list("abe"), list("acf"), list("adg")]
    assert estimates.median([(5, 1, 9), None, (4, 3, 6), (7, 2, 8)]) == (5, 2, 8)
    assert estimates.median([None]) is None
    assert estimates.most_elements([Reading(10, Error(1)), Reading(90, Error(1)), Reading(12, Error(3))]) == 15


def test_one_wild_copy_does_not_move_a_list_of_items():
    tables = {"a": 60, "b": 30}, {"a": 62, "b": 28}, {"c": 90}
    each = [Combined([Reading(100, items=table, error=Error.certain(3))], 0, 0.03) for table in tables]
    assert estimates.top(each, 2).rows == [("a", 60, 57, 63), ("b", 28, 25, 31)]
    assert estimates.heavy_hitters(each, 0.5) == ([("a", 60, 57, 63)], False, pytest.approx(50))


# Ranks by `mirror`, together with other methods, other precisions and missing elements.


def mirrored(values, **options):
    stream = MirrorStream("rank", SETTING._replace(**options))
    for part in np.array_split(values, 50):
        stream.observe(part.tolist())
    return stream.replica.reading([stream.replica], 0)


def ordinary(values, method):
    rng = np.random.default_rng(0)
    protocol, setting = built_in(method, "rank", all_times=False), Setting(0.01, 1e-6, 1)
    site, coordinator = protocol.site(setting, rng), protocol.coordinator(setting, rng)
    for part in np.array_split(values, 200):
        messages = list(site.on_batch(Batch(part)))
        while messages:
            for effect in coordinator.on_message(0, messages.pop(0)):
                messages += site.on_message(effect.message)
    return coordinator.reading()


def assert_true(found, *parts):
    exact = Exact(Counter(np.concatenate(parts).tolist()))
    assert_within(found.count(), exact.count)
    for share in SHARES:
        assert_within(found.quantile(share), exact.quantile(share))
        assert_within(found.rank(exact.quantile(share)), exact.rank(exact.quantile(share)))
    return exact


def test_only_a_mirrored_reading_needs_tails():
    assert type(combine([Reading(0)], 0, 0.01)) is Combined
    assert type(combine([Reading(0), mirrored(np.ones(99))], 0, 0.01)) is Tails


@pytest.mark.parametrize("method", ["exact", "dithered", "deterministic", "sampling"])
@pytest.mark.parametrize("shift", [-3, 0, 3])
def test_a_rolling_deploy_mixes_methods_and_precisions(method, shift):
    rng = np.random.default_rng(1)
    fine, coarse, old = rng.lognormal(0, 1, 9000), rng.normal(0, 2, 5000), rng.lognormal(shift, 1, 20_000)
    found = combine([mirrored(fine), ordinary(old, method), mirrored(coarse, precision=0.05)], 0, 0.01)
    exact = assert_true(found, fine, coarse, old)
    assert exact.quantile(0.86) < found.quantile(0.9)[1] < found.quantile(0.9)[2] < exact.quantile(0.94)


def test_the_far_tail_stays_sharp_beside_an_exact_reading():
    rng = np.random.default_rng(2)
    new, old = rng.lognormal(0, 1, 30_000), rng.lognormal(0, 1, 30_000)
    found = combine([mirrored(new), ordinary(old, "exact")], 0, 0.01)
    exact = assert_true(found, new, old)
    _, low, high = found.quantile(0.999)
    assert 0.97 * exact.quantile(0.9988) < low < high < 1.03 * exact.quantile(0.9992)
    assert not found.wide(counting=False)


@pytest.mark.parametrize("place", [-1e9, 1.0, 1e9])
@pytest.mark.parametrize("missing", [1, 40, 900, 50_000])
def test_missing_elements_may_lie_anywhere(place, missing):
    known = np.random.default_rng(3).lognormal(0, 1, 5000)
    found = combine([mirrored(known)], missing, 0.01)
    assert_true(found, known)
    assert_true(found, known, np.full(missing, place))
    assert found.quantile(1)[2] == math.inf
    assert found.quantile(0)[1] == -math.inf
    assert math.isfinite(found.quantile(0.5)[2]) == (missing < 5000)
    assert found.wide(counting=False) == (missing > 1)


def test_an_empty_selection_has_no_quantile():
    stream = MirrorStream("rank")
    stream.observe([1.0])
    for missing in (0, 3):
        found = combine([stream.replica.reading([stream.replica], 1), Reading(0)], missing, 0.01)
        assert found.quantile(0.5) is None
        assert found.rank(2.0) == (0, 0, missing)


def test_a_share_that_rounds_up_still_names_the_right_element():
    found = combine([mirrored(2.0 ** np.arange(100))], 0, 0.01)
    assert found.quantile(0.07) == pytest.approx((64, 64, 64), rel=0.021)


def test_a_huge_pane_that_has_expired_does_not_blur_the_edge_of_a_quantile():
    stream = MirrorStream("rank")
    stream.observe([1.0], [2**53], pane=0)
    values = 2.0 ** np.arange(299)  # 0.99 · 299 is a hundredth above a whole number
    stream.observe(values.tolist(), pane=1)
    assert_true(combine([stream.replica.reading([stream.replica], 1)], 0, 0.01), values)
