"""Input that drives each error to the edge of its tolerance, so that a bound which is too narrow fails."""

import numpy as np
import pytest

from tallywire.protocols import Batch
from tallywire.protocols.mirror.rank_belief import buckets_of

from .support import SETTING, Stream, answers, assert_within

CHANGES = {
    "slower": lambda rng, size: rng.lognormal(2.5, 0.3, size),
    "faster": lambda rng, size: rng.lognormal(-2.5, 0.3, size),
    "at the median": lambda rng, size: np.ones(size),
}


def test_a_count_reaches_both_of_its_bounds():
    stream = Stream("count")
    misses = set()
    for count in range(1, 1001):
        stream.observe([None])
        value, low, high = answers([stream], 0).count()
        assert low <= count <= high
        if high - low > 10:
            misses.add((count - value) / (high - value))
    assert {-1, 1} <= misses


@pytest.mark.parametrize("others", [0, 500])
def test_a_frequency_stays_within_its_radius_when_items_come_and_go(others):
    """The 500 other items overfill the table, which then loses part of every count."""
    stream = Stream("frequency", SETTING._replace(eps=0.05))
    stream.observe(["old"], [4000])
    worst = 0
    for step in range(1500):
        stream.observe([f"new {step // 500}", *([step % others, others + step % others] if others else [])])
        found, truth = answers([stream], 0), stream.panes[0]
        for item in ("old", "new 0", "new 1", "new 2"):
            value, _, high = bounds = found.frequency(item)
            assert_within(bounds, truth[item])
            worst = max(worst, abs(truth[item] - value) / (high - value))
    assert worst > 0.8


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
