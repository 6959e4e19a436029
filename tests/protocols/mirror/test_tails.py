"""Answers from mirrored ranks together with other methods, other precisions and missing elements."""

import math
from collections import Counter

import numpy as np
import pytest

from tallywire.core.estimates import Combined, Tails, combine
from tallywire.protocols import Batch, Reading, Setting
from tallywire.protocols.catalog import built_in

from .support import SETTING, SHARES, Exact, Stream, assert_within


def mirrored(values, **options):
    stream = Stream("rank", SETTING._replace(**options))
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
    stream = Stream("rank")
    stream.observe([1.0])
    for missing in (0, 3):
        found = combine([stream.replica.reading([stream.replica], 1), Reading(0)], missing, 0.01)
        assert found.quantile(0.5) is None
        assert found.rank(2.0) == (0, 0, missing)


def test_a_share_that_rounds_up_still_names_the_right_element():
    found = combine([mirrored(2.0 ** np.arange(100))], 0, 0.01)
    assert found.quantile(0.07) == pytest.approx((64, 64, 64), rel=0.021)


def test_a_huge_pane_that_has_expired_does_not_blur_the_edge_of_a_quantile():
    stream = Stream("rank")
    stream.observe([1.0], [2**53], pane=0)
    values = 2.0 ** np.arange(299)  # 0.99 · 299 is a hundredth above a whole number
    stream.observe(values.tolist(), pane=1)
    assert_true(combine([stream.replica.reading([stream.replica], 1)], 0, 0.01), values)
