"""The method as a whole: its bounds hold against exact answers, whatever arrives and whatever happens to the link."""

from collections import Counter
from functools import reduce

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import tallywire as tw
from tallywire.protocols.replicated import ReplicatedSetting
from tests.protocols.support import grid
from tests.support import eventually, holds

from .support import Exact, Stream, answers, assert_true_bounds, assert_within_tolerance, reloaded, truth_of

SETTINGS = st.builds(
    ReplicatedSetting,
    eps=st.sampled_from([0.5, 0.1, 0.03, 0.01, 1e-5]),
    delta=st.just(0.01),
    panes=st.sampled_from([1, 2, 3, 5, 12]),
    tail=st.sampled_from([0.5, 0.1, 0.1, 0.005]),
    precision=st.sampled_from([0.5, 0.01, 0.01, 1e-4]),
)
EXTREMES = [0.0, -0.0, 5e-324, -5e-324, 1e-310, 1.7976931348623157e308, -1.7976931348623157e308, 1.0, 1e300]
VALUES = {
    "steady": lambda rng, size, step: rng.lognormal(0, 1, size),
    "drift": lambda rng, size, step: rng.lognormal(step / 8, 0.3, size),
    "falling": lambda rng, size, step: rng.lognormal(-step / 8, 0.1, size),
    "two peaks": lambda rng, size, step: rng.choice([0.01, 2.0], size, p=[0.95, 0.05]) * rng.normal(1, 0.02, size),
    "ties": lambda rng, size, step: rng.choice([0.0, 1.0, 200.0, 404.0], size),
    "one value": lambda rng, size, step: np.full(size, 7.0),
    "both signs": lambda rng, size, step: rng.normal(0, 100, size),
    "negative": lambda rng, size, step: -rng.lognormal(0, 1, size),
    "600 decades": lambda rng, size, step: 10 ** rng.uniform(-300, 300, size),
    "extremes": lambda rng, size, step: rng.choice(EXTREMES, size),
}
ODD_ITEMS = ["", b"", (), 0, -(2**63), 2**64 - 1, "1", b"1", 1, ("a", b"b", 3), "ÿ€", b"\xff", "x" * 16384]
ITEMS = {
    "zipf": lambda rng, size, step: [f"/pages/{item}" for item in rng.zipf(1.2, size)],
    "drift": lambda rng, size, step: (rng.zipf(1.5, size) % 1000 + step).tolist(),
    "uniform": lambda rng, size, step: rng.integers(0, 90, size).tolist(),
    "unique": lambda rng, size, step: rng.integers(0, 2**60, size).tolist(),
    "one item": lambda rng, size, step: ["a"] * size,
    "odd": lambda rng, size, step: [ODD_ITEMS[place] for place in rng.integers(0, len(ODD_ITEMS), size)],
}
PHASES = st.fixed_dictionaries(
    {
        "site": st.integers(0, 1),
        "source": st.integers(0, 100),
        "size": st.sampled_from([1, 1, 3, 12, 100, 1000]),
        "batches": st.sampled_from([1, 3, 20]),
        "weight": st.sampled_from([1, 1, 1, 1, 5, 10**6, 2**53]),
        "advance": st.sampled_from([0, 0, 0, 1, 1, 1, 2, 4, 20]),
        "event": st.sampled_from([None] * 6 + ["reacting", "outage", "site restart", "restart", "amnesia", "leave"]),
    }
)


def against_the_answers(kind, found, size):
    """What the coordinator least expects: values at its p99, or the item that it thinks is rarest."""
    if kind == "rank":
        return [(found.quantile(0.99) or [1.0])[0]] * size
    return [min(found.items, key=found.items.get, default="new")] * size


def check(kind, streams, pane, rng):
    """Sites that are in an outage are left out, as what they have seen since is in no bound."""
    streams = [stream for stream in streams if stream.heard]
    setting = streams[0].setting
    window = pane - setting.panes + 1
    for first in (window, int(rng.integers(window - 2, pane + 1))):
        kept = [stream for stream in streams if stream.pane >= first]  # the coordinator drops the others
        if kept:
            assert_true_bounds(kind, answers(kept, first), truth_of(kept, first))
    active = [stream for stream in streams if stream.pane == pane]
    if active:
        first = window + int(rng.integers(2))  # the next window too, before any site has had a say
        assert_within_tolerance(kind, answers(active, first), truth_of(active, first), setting)


def play(kind, setting, phases, seed):
    rng = np.random.default_rng(seed)
    sources = list((VALUES if kind == "rank" else ITEMS).values())
    streams = [Stream(kind, setting), Stream(kind, setting)]
    for stream in streams:
        stream.heard = False
    pane = step = 0
    for phase in phases:
        stream, event = streams[phase["site"]], phase["event"]
        pane += phase["advance"]
        if event == "site restart":
            stream.site = reloaded(stream.site, stream.protocol.site)
        if event == "restart":
            stream.replica = reloaded(stream.replica, stream.protocol.replica)
        if event == "amnesia":
            stream.replica = stream.protocol.replica(setting)
        stream.told &= event not in ("site restart", "amnesia", "outage")
        size = min(phase["size"], 3) if phase["weight"] == 2**53 else phase["size"]
        for _ in range(min(phase["batches"], 3000 // size, 3 if phase["weight"] == 2**53 else 20)):
            step += 1
            values = list(sources[phase["source"] % len(sources)](rng, size, step))
            if event == "reacting":
                values = against_the_answers(kind, answers(streams, pane - setting.panes + 1), size)
            weights = None if phase["weight"] == 1 else rng.choice([1, phase["weight"]], size).tolist()
            stream.add(values, weights, pane)
            stream.heard = event != "outage"
            if stream.heard:
                stream.report()
                check(kind, streams, pane, rng)
        if event == "leave":
            stream.hand_over()
            check(kind, streams, pane, rng)
    if heard := [stream for stream in streams if stream.heard]:
        folded = reduce(
            lambda one, other: one.folded(other), [s.replica for s in heard], heard[0].protocol.replica(setting)
        )
        folded = reloaded(folded, heard[0].protocol.replica)
        for first in range(pane - setting.panes - 2, pane + 2):
            assert_true_bounds(kind, answers(heard, first, [folded]), truth_of(heard, first))


def histories(examples):
    def decorate(test):
        drawn = given(setting=SETTINGS, phases=st.lists(PHASES, min_size=3, max_size=14), seed=st.integers(0, 2**32))
        quiet = settings(
            max_examples=examples,
            deadline=None,
            derandomize=True,
            phases=[Phase.generate],  # shrinking a history takes many minutes
            suppress_health_check=list(HealthCheck),
        )
        return pytest.mark.parametrize("kind", ["count", "frequency", "rank"])(quiet(drawn(test)))

    return decorate


@histories(25)
def test_bounds_hold_at_every_moment(kind, setting, phases, seed):
    play(kind, setting, phases, seed)


@pytest.mark.slow
@pytest.mark.timeout(1800)
@histories(150)
def test_bounds_hold_in_many_more_histories(kind, setting, phases, seed):
    play(kind, setting, phases, seed)


@grid(
    {"options": {"over": 50}},
    options=[{"over": 50}, {"over": 10, "panes": 1}, {"method": "mirror"}, {"method": "mirror", "window": 10}],
)
def test_a_simulation_keeps_its_bounds_as_the_rate_rises_and_falls(options):
    rng = np.random.default_rng(0)
    now = 0.0
    metrics = [kind(kind.kind, by="route", **options) for kind in (tw.Count, tw.Frequency, tw.Rank)]
    simulation = tw.Simulation(metrics, 2, clock=lambda: now)
    panes = options.get("panes", 5) if options != {"method": "mirror"} else 100
    events = []
    for second in range(130):
        now = second + 0.5
        for _ in range(30 if second < 55 else 0 if 80 < second < 120 else 1):
            site = simulation.sites[rng.integers(2)]
            route, value, weight = "ab"[rng.integers(2)], int(rng.normal(second, 9)), int(rng.choice([1, 1, 4]))
            site["count"].observe(weight=weight, label=route)
            site["frequency"].observe(value, weight, route)
            site["rank"].observe(value, weight, route)
            events.append((second // 10, route, float(value), weight))
        for routes in ("ab", "a") if second % 5 == 0 else ():
            count, frequency, rank = (simulation[metric.name] for metric in metrics)
            if routes == "a":
                count, frequency, rank = (view.label("a") for view in (count, frequency, rank))
            truth = Counter()
            for pane, route, value, weight in events:
                if pane > second // 10 - panes and route in routes:
                    truth[value] += weight
            exact = Exact(truth)
            assert holds(count.count(), exact.count)
            assert holds(frequency.frequency(second), truth[second])
            assert holds(rank.sum(), exact.sum())
            assert holds(rank.quantile(0.99), exact.quantile(0.99)) if truth else rank.quantile(0.99) is None
            if 0 < second < 55:
                assert not (count.count().wide or frequency.frequency(second).wide or rank.quantile(0.99).wide)


async def test_slow_requests_reach_the_lower_bound_of_p99_over_tcp_without_a_flush():
    rng = np.random.default_rng(1)
    async with tw.Swarm([tw.Rank("latency", over="1d")], sites=4, transport="tcp", seed=1) as swarm:
        for site in swarm.sites:
            site["latency"].observe_many(rng.lognormal(-4, 0.5, 9870))
        await swarm.settle()
        assert swarm["latency"].quantile(0.99).high < 0.1
        for site in swarm.sites * 130:
            site["latency"].observe(2.0)
        await eventually(lambda: swarm["latency"].quantile(0.99).low > 1.9)
