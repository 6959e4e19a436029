"""A large request leaves the loop free. How long it waits in seconds is in benchmarks/stalls.py."""

import asyncio
import json
import threading
from types import SimpleNamespace

import msgpack
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.answers import pacing
from tallywire.core.answers.engine import Query
from tallywire.core.answers.queries import QUERIES
from tallywire.core.answers.report import served_report
from tests.support import Clocked

LABELS = 250


def labelled(**options):
    sim = Clocked(tw.Frequency("x", by="route", max_labels=LABELS, **options))
    for label in range(LABELS):
        sim.sites[0]["x"].observe_many([label, label, "common"], label=label)
    return sim


async def turns_during(work):
    task = asyncio.ensure_future(work)
    turns = 0
    while not task.done():
        turns += 1
        await asyncio.sleep(0)
    return turns, task.result()


async def test_a_report_and_its_encoding_can_pause_at_every_label(monkeypatch):
    monkeypatch.setattr(limits, "SLICE_SECONDS", 0)
    monkeypatch.setattr(limits, "STREAMS_AT_ONCE", 10**6)  # no thread, while which the loop would turn anyway
    sim = labelled(method="exact")
    turns, report = await turns_during(served_report(sim._engine, sim.traffic))
    assert turns > LABELS and report == sim.report()
    for encode, decode in [(pacing.json_text, json.loads), (pacing.packed, msgpack.unpackb)]:
        turns, encoded = await turns_during(encode(report))
        assert turns > LABELS and decode(encoded) == report


@pytest.mark.parametrize(("busy", "steps_in_a_turn"), [(0, 3), (0.08, 20), (5, 36)])
async def test_a_busy_loop_still_gives_long_work_a_share_of_its_time(monkeypatch, busy, steps_in_a_turn):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(pacing, "time", clock)

    def steps():
        for _ in range(3600):
            clock.now += 0.0010001
            yield None

    task, turns = asyncio.ensure_future(pacing.cooperatively(steps())), 0
    while not task.done():
        turns += 1
        clock.now += busy
        await asyncio.sleep(0)
    assert 3600 / turns == pytest.approx(steps_in_a_turn, rel=0.05)


@pytest.mark.parametrize("options", [{"method": "exact"}, {"over": "5m"}])
@pytest.mark.parametrize("as_report", [False, True])
async def test_elements_are_taken_while_all_labels_are_added_up(monkeypatch, options, as_report):
    sim = labelled(**options)
    begun, recorded = threading.Event(), threading.Event()
    top = QUERIES["top"].compute

    def held_up(part, length):
        if not part.scope.where and not part.scope.overflow:
            begun.set()
            assert recorded.wait(30)
        return top(part, length)

    monkeypatch.setitem(QUERIES, "top", QUERIES["top"]._replace(compute=held_up))
    asking = asyncio.ensure_future(
        served_report(sim._engine, sim.traffic) if as_report else sim._engine.served(Query("x", "top", 1))
    )
    assert await asyncio.to_thread(begun.wait, 30)
    sim.sites[0]["x"].observe("common", weight=1000, label=0)
    recorded.set()
    found = await asking
    assert (found["metrics"]["x"]["top"][0]["value"] if as_report else found.value[0][1]) == LABELS  # as it was before
    assert sim["x"].top(1)[0][1].value == pytest.approx(LABELS + 1000, rel=0.02)


async def test_a_metric_that_is_removed_during_a_report_is_left_out(monkeypatch):
    monkeypatch.setattr(limits, "SLICE_SECONDS", 0)
    metrics = [tw.Count("x", by="route"), tw.Count("y")]
    async with tw.serve(metrics, "memory://removed") as coordinator:
        async with tw.connect(coordinator.url) as site:
            for label in range(100):
                site["x"].observe(label=label)
        asking = asyncio.ensure_future(served_report(coordinator.engine, coordinator.traffic))
        for _ in range(10):
            await asyncio.sleep(0)
        await coordinator.remove("x")
        assert list((await asking)["metrics"]) == ["y"]


async def test_too_large_a_request_is_refused_before_any_work(monkeypatch):
    sim = labelled(method="exact")
    monkeypatch.setitem(QUERIES, "count", QUERIES["rate"]._replace(compute=pytest.fail))
    with pytest.raises(tw.InvalidValue, match="the most is 250,000; ask for fewer"):
        await served_report(sim._engine, sim.traffic, top=1000)
    with pytest.raises(tw.InvalidValue, match="at most 1,001 quantiles"):
        await served_report(sim._engine, sim.traffic, quantiles=[0.5] * 1002)


async def test_a_huge_top_is_refused_only_if_there_are_so_many_items():
    async with tw.serve([tw.Frequency("x", method="exact")], "memory://huge") as coordinator:
        async with tw.connect(coordinator.url) as site, tw.AsyncRemote(coordinator.url) as remote:
            site["x"].observe_many(range(5))
            await site.flush()
            assert len(await remote["x"].top(10**9)) == len((await remote.report(10**9))["metrics"]["x"]["top"]) == 5
            site["x"].observe_many(range(limits.LISTED_ITEMS + 1))
            await site.flush()
            for asking in (remote["x"].top(10**9), remote["x"].heavy_hitters(0), remote.report(10**9)):
                with pytest.raises(tw.InvalidValue, match="more than 10,000 items"):
                    await asking
        assert len(coordinator["x"].top(10**9)) == limits.LISTED_ITEMS + 1
