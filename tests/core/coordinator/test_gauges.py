"""Gauges: their values, their silence, and the sites that are there."""

import math
import random
import re
import threading
from datetime import timedelta
from functools import partial

import pytest

import tallywire as tw
from tallywire import limits
from tests.support import Clocked, command, holds, joined, serving
from tests.web.support import pick, scrape, served
from tests.world import Disk, Format2Node, World


def test_a_site_speaks_only_when_its_value_has_moved_by_more_than_eps():
    sim = Clocked(tw.Gauge("g", eps=0.1))
    gauge, spoken = sim.sites[0]["g"], []
    for value in (100, 109.5, 90.1, 110, 111, 101, 99, 0, 0, -50, -54):
        before = sim.traffic.messages
        gauge.set(value)
        spoken += [value] * (sim.traffic.messages - before)
        assert holds(sim["g"].sum(), value)
    assert spoken == [100, 111, 99, 0, -50]


def test_the_errors_of_values_with_opposite_signs_do_not_cancel():
    sim = Clocked(tw.Gauge("g", eps=0.1), sites=2)
    for values in ((100, -100), (109, -91)):
        for site, value in zip(sim.sites, values, strict=True):
            site["g"].set(value)
    assert sim["g"].sum() == (0, -20, 20)


def test_without_values_there_is_a_sum_but_no_extreme():
    view = Clocked(tw.Gauge("g"))["g"]
    assert (view.sum(), view.count(), view.min(), view.max(), view.mean()) == ((0, 0, 0), (0, 0, 0), None, None, None)
    for query in ("rate", "quantile", "top"):
        with pytest.raises(tw.InvalidValue, match=f"gauge metric, which has no {query}"):
            view.ask(query, 1 if query != "rate" else None)


@pytest.mark.parametrize("option", [{"over": "5m"}, {"window": 60}, {"weight": "w"}])
def test_a_gauge_has_no_window(option):
    with pytest.raises(tw.ConfigError, match=f"takes no {next(iter(option))}="):
        tw.Gauge("g", **option)


@pytest.mark.parametrize("seed", range(40))
def test_the_answers_are_those_of_the_connected_sites_through_any_history(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(limits, "STREAMS_READ_APART", chance.choice([0, 2, 100]))
    monkeypatch.setattr(limits, "DEPARTED_SITES", chance.choice([-8, 100]))  # −8 offsets the planned sites
    gauge = tw.Gauge("g", eps=0.05, by="queue", method=chance.choice(["mirror", "exact"]))
    world = World(disk=Disk() if seed % 2 else None)
    values = {}  # by site, and then by label

    def arrive():
        values[world.site(f"host/{len(values)}", gauge, tags={"service": chance.choice("ab")})] = {}

    arrive(), arrive(), arrive()
    for _ in range(60):
        node, label, number = chance.choice(world.nodes), chance.choice("xyz"), chance.choice([1, -3, 0.5, 200, 204])
        roll, own = chance.random(), values[node]
        if roll < 0.7:
            (node.site["g"].set if roll < 0.35 else node.site["g"].add)(number, label=label)
            own[label] = number + (0 if roll < 0.35 else own.get(label, 0))
            node.end_lingers(chance.randrange(2))
        elif roll < 0.8:
            chance.choice([world.kill, world.leave])(node)
            arrive()
        elif roll < 0.9:
            chance.choice([world.boot, lambda: "g" in world and world.core.reset("g"), partial(world.cut, node)])()
        world.time += chance.choice([0, 30])
        if chance.random() < 0.4:
            world.settle()
            world.cut(away := chance.choice(world.nodes))
            for service, queue in ((".*", ".*"), ("a", ".*"), (".*", "x")):
                there = [it for it in world.nodes if it is not away and re.fullmatch(service, it.tags["service"])]
                truth = [value for it in there for name, value in values[it].items() if re.fullmatch(queue, name)]
                view = world["g"].where(service=re.compile(service), queue=re.compile(queue))
                assert view.count() == (len(truth),) * 3 and holds(total := view.sum(), sum(truth))
                assert total.high - total.low <= 0.11 * sum(map(abs, truth)) and not total.disconnected
                assert (holds(view.min(), min(truth)) and holds(view.max(), max(truth))) if truth else not view.max()


def test_labels_beyond_the_limit_make_only_the_answers_that_they_touch_unknown():
    world = World([tw.Gauge("g", by="queue", max_labels=2, method="exact")])
    node = world.site("a")
    for value, label in enumerate("abcd"):
        node.site["g"].set(value, label=label)
    world.settle()
    assert world["g"].label("b").sum() == (1, 1, 1)
    assert world["g"].sum()[1:] == world["g"].label("c").sum()[1:] == (-math.inf, math.inf) and world["g"].sum().wide
    assert world["g"].max() == (1, 1, math.inf)
    node.site["g"].set(9, label="d")
    world.settle()
    assert world["g"].max() == (1, 1, math.inf)


def test_the_labels_of_sites_that_have_gone_make_room():
    world = World([tw.Gauge("g", by="worker", max_labels=2)])
    for number in range(6):
        node = world.site(f"worker-{number}")
        world.time += 2 * limits.SWEEP_SECONDS
        node.site["g"].set(1, label=number)
        world.settle()
        assert world["g"].labels() == [str(number)]
        world.kill(node)


def test_calls_keep_their_order_however_the_label_is_spelt_and_whether_or_not_the_metric_is_known_yet():
    world = World([tw.Gauge("g", by="port", method="exact", unit="ms")])
    gauge = world.site("a", connect=False).site["g"]
    gauge.set(7, label=80), gauge.add(1, label="80")
    world.settle()
    assert world["g"].sum().value == 8
    gauge.set(1.0, label="80"), gauge.set(2.0, label=80), gauge.labels(port=80).add(10), gauge.add(100, label="80")
    world.settle()
    assert world["g"].sum().value == 112
    gauge.set(1.0, label="80"), gauge.observe_many([5, 6], label="80"), gauge.add(timedelta(seconds=1), label="80")
    world.settle()
    assert world["g"].sum().value == 1006


def test_bad_calls_are_counted_or_refused_and_change_nothing():
    world = World()
    site = world.site("a").site
    gauge, rank = site.track(tw.Gauge("g")), site.track(tw.Rank("r", over="5m"))
    gauge.set(3), gauge.set(math.nan), gauge.add("1"), gauge.add(None), rank.set(1), rank.add(1)
    world.settle()
    assert (world["g"].sum().value, world["r"].count().value, site.dropped) == (3, 0, 5)
    with pytest.raises(tw.InvalidValue, match=r"not a gauge's set\(1\)"):
        Clocked(tw.Rank("r")).sites[0]["r"].set(1)


def test_a_gauge_that_becomes_a_rank_loses_only_its_own_calls():
    world = World([tw.Gauge("g")])
    node = world.site("a")
    node.site["g"].add(1)
    world.core.remove("g")
    world.core.configure([tw.Rank("g", over="5m")], None)
    world.core_write()
    node.read()
    world.settle()
    assert (world["g"].count().value, node.site.dropped) == (0, 1)


def test_no_addition_is_lost_between_threads():
    with serving() as coordinator, joined(coordinator) as client:
        gauge = client.track(tw.Gauge("g", method="exact"))
        threads = [threading.Thread(target=lambda: [gauge.add(1) for _ in range(5000)]) for _ in range(4)]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)
        assert client.flush(60) and coordinator["g"].sum() == (20_000,) * 3


def test_a_peer_of_wire_format_2_is_told_of_no_gauge():
    world = World([tw.Gauge("g"), tw.Count("c")])
    old = world.site("old", kind=Format2Node)
    world.site("new", tw.Gauge("later"))
    world.settle()
    assert [metric.name for metric in old.site.metrics] == ["c"]
    assert b"gauge" not in world.core.welcome_query_client(2) and b"gauge" in world.core.welcome_query_client(3)


async def test_it_is_in_prometheus_on_the_page_and_in_query(capsys):
    async with (
        served(tw.Gauge("queue", by="name", method="exact")) as web,
        web.site("a") as one,
        web.site("b") as other,
    ):
        for site, length in ((one, 14), (other, 3)):
            site["queue"].set(length, label="mail")
            await site.flush()
        samples = await scrape(web)
        assert pick(samples, "queue", "name") == {"mail": 17}
        assert pick(samples, "tallywire_max", "bound", scope="all") == {"value": 14, "low": 14, "high": 14}
        assert not pick(samples, "queue_total", None)
        (card,) = (await web.client.get("/page/data?metric=queue")).json()["metrics"].values()
        assert {figure["name"]: figure["text"] for figure in card["figures"]} == {"sum": "17", "min": "3", "max": "14"}
        assert re.search(r"mail +sum +17", await command(capsys, "query", "--connect", web.coordinator.url))
