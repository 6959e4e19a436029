"""`mirror` as users meet it: in a simulation with labels and weights, and over TCP."""

from collections import Counter

import numpy as np
import pytest

import tallywire as tw
from tests.support import eventually, holds

from .support import Exact


@pytest.mark.parametrize(
    "options", [{"over": 50}, {"over": 10, "panes": 1}, {"method": "mirror"}, {"method": "mirror", "window": 10}]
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
