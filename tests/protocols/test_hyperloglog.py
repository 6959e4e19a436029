"""Distinct counts, against sets."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tallywire as tw
from tallywire.core.estimates import Union
from tallywire.core.storage import pack, unpack
from tallywire.protocols import Batch, Reading
from tallywire.protocols.hyperloglog import PROTOCOL, Sketch, estimate, hashed, register_bits, sparse
from tallywire.protocols.replicated import ReplicatedSetting
from tallywire.protocols.state import restore, state_of
from tests.support import Clocked, holds
from tests.world import World

from .support import grid

ITEMS = [1, "1", b"1", (1,), ("1",), (), "", b"", -1, 2**64 - 1, 0, ("a", "b"), ("ab",), "é"]


def setting(eps=0.05, delta=0.01, panes=5):
    return ReplicatedSetting(eps, delta, panes, 0.1, 0.01)


def reading_of(items, **options):
    site = PROTOCOL.site(setting(**options))
    site.add(Batch(list(items)), 0)
    replica, _ = PROTOCOL.replica(setting(**options)).updated(site.resync(0), 0)
    return replica.reading([replica], 0)


def ideal_registers(rng, items, size):
    """As a perfect hash would leave them: the greatest of so many heights, for each register's share of the items."""
    loads = rng.multinomial(items, np.full(size, 1 / size))
    heights = np.ceil(-np.log2(-np.expm1(np.log(rng.random(size)) / np.maximum(loads, 1))))
    return np.where(loads > 0, np.clip(heights, 1, 40), 0).astype(np.uint8)


def test_the_hash_is_the_same_in_every_process_and_tells_types_apart():
    cells = [int(hashed([item])[0]) for item in ITEMS]
    assert len(set(cells)) == len(ITEMS) and sorted(hashed(ITEMS).tolist()) == sorted(cells)
    assert cells[:4] == [
        777616642,
        300442178,
        646686273,
        253943169,
    ]  # stored sketches, and sites of other releases, depend on these


@pytest.mark.parametrize("options", [{}, {"over": "5m"}, {"window": "1m"}, {"method": "exact"}])
def test_small_counts_are_exact_and_an_item_counts_once(options):
    sim = Clocked(tw.Distinct("x", by="route", **options), sites=3)
    assert sim["x"].distinct() == (0, 0, 0)
    for number, site in enumerate(sim.sites):
        site["x"].observe_many([f"user {n}" for n in range(100 * number, 100 * number + 200)], label=number % 2)
        site["x"].observe("user 0", weight=5, label=0)
        sim.now += 60
    assert [view.distinct() for view in (sim["x"], sim["x"].label(1))] == [(400,) * 3, (200,) * 3]
    assert holds(sim["x"].count(), 615) and holds(sim["x"].rate(), 615 / 180)
    assert sim.report()["metrics"]["x"]["distinct"] == {"value": 400, "low": 400, "high": 400}


@grid({"accuracy": (0.25, 0.01)}, accuracy=[(0.05, 0.01), (0.25, 0.01), (0.1, 0.2)], floor=[0, 4])
def test_the_bounds_miss_no_more_often_than_delta_and_are_not_slack(accuracy, floor):
    eps, delta = accuracy
    rng = np.random.default_rng(1)
    size = 2 ** register_bits(eps, delta)
    trials = 200
    all_misses = narrowed_misses = 0
    counts = [1, 3, 10, 30, 100, 300, 1000, 3000, 10**4, 3 * 10**4, 10**5, 10**6, 10**7]
    for items in counts:
        sketches = (Sketch(True, ideal_registers(rng, items, size).tobytes(), floor) for _ in range(trials))
        value, low, high = np.array([estimate(sketch, delta) for sketch in sketches]).T
        misses = np.count_nonzero((items < low) | (high < items))
        assert misses <= trials * delta + 3.5 * math.sqrt(trials * delta), items
        all_misses += misses
        if items >= 10**5:
            narrowed_misses += np.count_nonzero(abs(value - items) > 0.7 * (high - low) / 2)
        if items >= 300 * 4**floor:
            assert abs(value.mean() / items - 1) < 0.3 / math.sqrt(size), f"bias at {items}"
            assert ((high - low) / 2 <= eps * value).all()
    assert all_misses <= trials * len(counts) * delta
    assert narrowed_misses > 3 * trials * delta


@pytest.mark.parametrize("as_item", [int, "user-{}".format], ids=["integers", "text"])
def test_the_real_hashes_are_as_good_as_a_perfect_one(as_item):
    errors = []
    for trial in range(60):
        cells = hashed([as_item(trial * 10**6 + number) for number in range(3000)])
        errors.append(estimate(sparse([cells]).made_dense(256), 0.01)[0] / 3000 - 1)
    assert abs(np.mean(errors)) < 0.025 and 0.045 < np.std(errors) < 0.08  # 1.04 / 16 is 0.065


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True], ids=["different items", "the same items"])
def test_ten_million_items_at_four_sites(shared):
    sim = Clocked(tw.Distinct("x"), sites=4)
    seen = 0
    for items in np.unique(np.geomspace(1, 10**7, 50).round().astype(int)).tolist():
        for number, site in enumerate(sim.sites):
            site["x"].observe_many(np.arange(seen, items)[slice(None) if shared else slice(number, None, 4)])
        seen = items
        found = sim["x"].distinct()
        assert holds(found, items) and not found.wide


def test_variants_of_another_eps_or_method_are_merged():
    fine, coarse = reading_of(range(30_000), eps=0.02), reading_of(range(20_000, 50_000), eps=0.1)
    exact = Reading(20_000, items=dict.fromkeys(range(45_000, 65_000), 1))
    union = Union([fine, coarse, exact, reading_of(["a"])], 0, 0.1)
    assert holds(tw.Estimate(*union.distinct()), 65_001) and not union.wide(counting=False)
    at_one_site = Union([reading_of(["a", *range(65_000)], eps=0.1)], 0, 0.1)
    assert union.distinct() == pytest.approx(at_one_site.distinct(), rel=0.01)  # their floors differ


def test_a_floor_saves_bytes_and_the_bounds_allow_for_it():
    sim = Clocked(tw.Distinct("x", over=50, eps=0.2))
    sent = []
    for pane in range(8):
        before = sim.traffic.bytes
        for step in range(20):
            sim.sites[0]["x"].observe_many(np.arange(1000) + 1000 * (20 * pane + step))
            sim.now += 0.5 if step < 19 else 0.25
            assert not sim["x"].distinct().wide
        assert holds(sim["x"].distinct(), 20_000 * min(pane + 1, 5))
        sim.now += 0.25
        sent.append(sim.traffic.bytes - before)
    assert sent[-1] < 0.6 * sent[0]
    sim.sites[0]["x"].observe_many([f"late {number}" for number in range(40)])
    sim.now += 40  # the site is silent, and only those 40 are left
    assert holds(sim["x"].distinct(), 40) and sim["x"].distinct().wide
    sim.sites[0]["x"].observe("one more")
    assert holds(sim["x"].distinct(), 41) and not sim["x"].distinct().wide


def test_the_bounds_allow_for_the_floor_of_one_site_beside_a_site_that_has_none():
    sim = Clocked(tw.Distinct("x", over=50, eps=0.2), sites=2)
    busy, calm = (site["x"] for site in sim.sites)
    busy.observe_many(np.arange(100_000))
    sim.now += 10
    held_back, told = range(200_000, 203_000), range(300_000, 300_400)
    busy.observe_many(held_back)
    calm.observe_many(told)
    assert holds(sim["x"].last(1).distinct(), len({*held_back, *told}))
    sim.now += 40  # the busy pane has left the window
    assert holds(sim["x"].distinct(), len({*held_back, *told}))


@pytest.mark.parametrize("ahead", [0, 0.5])
def test_forgotten_sites_keep_their_items_and_elements_in_every_pane(ahead):
    """Two sites record in each pane. If the last one's clock is ahead, it opens a pane before the coordinator does."""
    world = World([tw.Distinct("x", over=50)])
    recorded = []
    world.time += 4.75
    for number in range(10):
        node = world.site(f"site {number}")
        if number == 9:
            node.machine.wall_error += ahead
            node.machine.steady_error += ahead
        items = list(range(10 * number, 10 * number + 20))
        node.record("x", items)
        recorded += items
        world.leave(node)
        world.core.forget(node.name)
        assert holds(world["x"].distinct(), len(set(recorded)))
        assert holds(world["x"].count(), len(recorded))
        world.time += 5


_STEP = st.tuples(
    st.sampled_from([0, 0, 0, 1, 1, 2, 7]),  # panes that pass
    st.sampled_from([1, 20, 300, 5000]),  # items
    st.integers(0, 3),  # which ones
    st.sampled_from(["report", "report", "report", "outage", "resync", "restart", "leave"]),
)


@settings(max_examples=80)
@given(st.sampled_from([1, 2, 3]), st.lists(_STEP, min_size=1, max_size=12))
def test_the_replica_always_has_every_cell_above_its_floor(panes, steps):
    own = setting(eps=0.25, panes=panes)
    site, replica = PROTOCOL.site(own), PROTOCOL.replica(own)
    seen, pane, connected = {}, 0, False
    for passing, size, group, action in steps:
        pane += passing
        items = list(range(group * 1000, group * 1000 + size))
        seen.setdefault(pane, set()).update(items)
        site.add(Batch(items), pane)
        if action == "restart":
            stored, site, replica = (state_of(site), state_of(replica)), PROTOCOL.site(own), PROTOCOL.replica(own)
            for part, state in zip((site, replica), stored, strict=True):
                restore(part, unpack(pack(state)))
        if action in ("outage", "restart"):
            connected = False
            continue
        messages = [site.report(pane) if connected and action != "resync" else site.resync(pane)]
        messages += [site.hand_over(pane)] if action == "leave" else []
        connected = action != "leave"
        for message in filter(None, messages):
            replica, _ = replica.updated(message, pane)
        for first in range(pane - panes + 1, pane + 1):
            truth = sparse([hashed(list(set().union(*(held for at, held in seen.items() if at >= first))))])
            for known in (replica, PROTOCOL.replica(own).folded(replica)):
                sketch = known.reading([known], first).sketch
                assert sketch.floor == 0 or action != "leave"
                if sketch.dense:
                    floored = (np.maximum(one.registers(256), sketch.floor) for one in (sketch, truth))
                    assert np.array_equal(*floored)
                else:
                    assert sketch == truth


def test_a_damaged_message_is_refused_or_leaves_a_replica_that_can_be_read():
    rng = np.random.default_rng(1)
    refused = 0
    for items in (3, 100, 5000):
        site = PROTOCOL.site(setting())
        site.add(Batch(list(range(items))), 0)
        whole = site.resync(0)
        for _ in range(300):
            message = bytearray(whole[: rng.choice([len(whole), rng.integers(len(whole))])] + b"\0" * rng.integers(2))
            if message:
                message[rng.integers(min(len(message), 16))] = rng.integers(256)
            try:
                replica, _ = PROTOCOL.replica(setting()).updated(bytes(message), 0)
            except ValueError:
                refused += 1
            else:
                value, low, high = Union([replica.reading([replica], 0)], 0, 0.05).distinct()
                assert low <= value <= high
    assert refused > 500


def test_event_time_and_a_setting_that_is_too_fine():
    sim = Clocked(tw.Distinct("x", window=60, panes=2, time="at"))
    for at, items in [(0, "abc"), (60, "cd"), (5, "e"), (120, "df")]:
        sim.sites[0]["x"].observe_many(list(items), at=at)
    assert [view.distinct().value for view in (sim["x"], sim["x"].pane(1))] == [3, 2]
    with pytest.raises(tw.ConfigError, match="larger eps, fewer panes, or the method exact"):
        tw.Distinct("x", eps=0.0001)


@pytest.mark.parametrize("options", [{"over": "1d"}, {"window": "1d"}])
async def test_it_survives_a_restart_and_sites_that_leave(tmp_path, options):
    answers = []
    for start in (0, 2000):
        async with tw.serve([tw.Distinct("x", **options)], "memory://distinct", state=tmp_path) as coordinator:
            answers.append(coordinator["x"].distinct())
            async with tw.connect(coordinator.url) as site:
                site["x"].observe_many(range(start, start + 3000))
            answers.append(coordinator["x"].distinct())
    assert answers[1] == answers[2] and holds(answers[1], 3000) and holds(answers[3], 5000)
