"""`mirror` for a frequency: items that come and go, that are never named, or that are too long."""

from collections import Counter

import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.estimates import heavy_hitters, top
from tests.support import holds
from tests.world import World

from .support import (
    SETTING,
    Stream,
    answers,
    assert_true_bounds,
    assert_within,
    assert_within_tolerance,
    truth_of,
)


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


def test_no_heavy_hitter_hides_among_the_items_that_were_never_named():
    rng = np.random.default_rng(5)
    streams = [Stream("frequency") for _ in range(3)]
    for tick in range(60):
        for stream in streams:
            common = rng.integers(0, 60, 30).tolist()  # each has about eps of the elements
            stream.observe(common + rng.integers(100, 10**9, 20).tolist(), pane=tick // 20)
        found, truth = answers(streams, 0), truth_of(streams, 0)
        rows, incomplete, _ = heavy_hitters([found], 0.01)
        assert not incomplete
        threshold = 0.01 * truth.total()
        assert {item for item in truth if truth[item] >= threshold} <= {row[0] for row in rows}
        for item, *bounds in top([found], 10).rows:
            assert_within(bounds, truth[item])


def test_the_bounds_allow_for_the_items_that_are_cut_from_the_summary_of_forgotten_sites():
    """Each site tells its items exactly as it leaves. Together they are too many to keep, several times over."""
    rng = np.random.default_rng(2)
    world = World([tw.Frequency("f", over=50, eps=0.1)])
    truth = Counter()
    for number in range(12):
        items, weights = [0, *range(30 * number + 1, 30 * number + 30)], rng.integers(40, 60, 30).tolist()
        node = world.site(f"host/{number}")
        node.record("f", items, weights)
        truth.update(dict(zip(items, weights, strict=True)))
        world.leave(node)
        world.core.forget(node.name)
        for item, count in truth.items():
            assert holds(world["f"].frequency(item), count), (number, item)
    assert len(world["f"].top(len(truth))) < len(truth) / 2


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
