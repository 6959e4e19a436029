"""`time()`, the linger, and the pane that an element lands in."""

import asyncio
import inspect
import threading
import time

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.site.link import SiteLink
from tallywire.transports.native import PollSelector
from tests.support import PATIENCE, eventually, holds, joined, serving, wait_for

PAUSE = 0.05


async def test_time_measures_what_is_awaited_and_what_is_generated():
    simulation = tw.Simulation([tw.Rank("t", method="exact", unit="ms", by="how")], 1)
    recorder = simulation.sites[0]["t"]

    @recorder.time("coroutine")
    async def coroutine():
        await asyncio.sleep(PAUSE)
        return "result"

    @recorder.labels(how="function").time()
    def function():
        time.sleep(PAUSE)
        raise KeyError

    @recorder.time("generator")
    def generator():
        yield 1
        time.sleep(PAUSE)

    @recorder.time("stream")
    async def stream():
        try:
            yield 1
        except KeyError:
            await asyncio.sleep(PAUSE)
            yield 2

    assert inspect.iscoroutinefunction(coroutine) and coroutine.__name__ == "coroutine"
    start = time.perf_counter()
    assert await asyncio.gather(coroutine(), coroutine()) == ["result"] * 2
    with pytest.raises(KeyError):
        function()
    assert list(generator()) == [1]
    parts = stream()
    assert [await anext(parts), await parts.athrow(KeyError()), await anext(parts, None)] == [1, 2, None]
    async with recorder.time("block"):
        await asyncio.sleep(PAUSE)
    elapsed = time.perf_counter() - start
    assert simulation["t"].count().value == 6
    assert 900 * PAUSE < simulation["t"].quantile(0).value <= simulation["t"].quantile(1).value < 1000 * elapsed


def test_flush_cuts_the_linger_short():
    with serving() as coordinator, joined(coordinator, linger=60) as client:
        count = client.track(tw.Count("c", over="1h"))
        assert client.flush(PATIENCE)
        count.observe()
        time.sleep(0.4)
        assert coordinator["c"].count().value == 0
        assert client.flush(PATIENCE) and coordinator["c"].count().value == 1
    with pytest.raises(tw.ConfigError, match="linger"):
        tw.Client("memory://nobody", linger=-1)


async def test_other_metrics_and_full_buffers_do_not_make_a_window_speak_early(monkeypatch):
    monkeypatch.setattr(limits, "LINGER_SECONDS", 1000)
    async with tw.Swarm([tw.Count("prompt", method="exact"), tw.Rank("sliding", over="1h")], 1) as swarm:
        (site,) = swarm.sites
        for turn in (1, 2):
            for _ in range(limits.CROWDED_LOAD):
                site["sliding"].observe(1.0)
            site["prompt"].observe()
            await eventually(lambda turn=turn: swarm["prompt"].count().value == turn)
        assert site._actor.status.lingering and swarm["sliding"].count().value == 0
        await swarm.settle()
        assert holds(swarm["sliding"].count(), 2 * limits.CROWDED_LOAD)


async def test_all_that_is_due_goes_in_one_frame():
    metrics = [tw.Count("c", over="1h", by="x"), tw.Rank("r", over="1h"), tw.Frequency("f", over="1h")]
    async with tw.Swarm(metrics, 1) as swarm:
        (site,) = swarm.sites
        for label in "abc":
            site["c"].observe(label=label)
        site["r"].observe(1.0)
        site["f"].observe("a")
        await eventually(lambda: swarm["f"].count().value)
        assert site._actor.status.frames[0] == 1 and swarm["c"].count().value == 3


def test_an_idle_client_never_wakes(monkeypatch):
    wakes, select = [], PollSelector.select

    def counted(selector, timeout=None):
        wakes.append(timeout is None or timeout > 3600)  # whether it sleeps for good
        return select(selector, timeout)

    monkeypatch.setattr(PollSelector, "select", counted)
    with serving() as coordinator, joined(coordinator) as client:
        client.track(tw.Count("c", over="1s")).observe()
        assert client.flush(PATIENCE)
        wait_for(lambda: wakes[-1] and client._actor._due[client._buffers.patient].handled)
        time.sleep(0.1)
        wait_for(lambda: wakes[-1])
        before = len(wakes)
        time.sleep(0.6)
        assert len(wakes) == before


def test_flush_returns_while_another_thread_keeps_the_link_busy(monkeypatch):
    """The link is made never to come to rest, as on a network that is slower than the producer's linger."""

    def produce():
        while not done.is_set():
            busy.observe(1.0)
            time.sleep(0.001)

    done = threading.Event()
    with serving() as coordinator, joined(coordinator) as client, monkeypatch.context() as patch:
        busy = client.track(tw.Rank("busy", method="exact"))
        mine = [client.track(tw.Count("exact", method="exact")), client.track(tw.Frequency("sliding", over="1h"))]
        patch.setattr(SiteLink, "delivered", False)
        producer = threading.Thread(target=produce)
        producer.start()
        try:
            for turn in range(1, 4):
                mine[0].observe()
                mine[1].observe(f"item-{turn}")
                assert client.flush(PATIENCE)
                assert coordinator["exact"].count().value == coordinator["sliding"].count().value == turn
        finally:
            done.set()
            producer.join()


def panes_by_the_clock(record, seconds, length):
    """Record steadily, and return how many calls surely fell in each pane, and how many may have."""
    sure, possible = {}, {}
    ends = time.time() + seconds
    while (before := time.time()) < ends:
        record()
        first, last = int((before - 0.005) // length), int((time.time() + 0.005) // length)
        sure[first] = sure.get(first, 0) + (first == last)
        for pane in range(first, last + 1):
            possible[pane] = possible.get(pane, 0) + 1
        time.sleep(0.002)
    return sure, possible


PANED = tw.Count("c", method="exact", window=0.2, panes=1000)


def assert_in_their_panes(view, sure, possible):
    for pane, least in sure.items():
        assert least <= view.pane(at=(pane + 0.5) * 0.2).count().value <= possible[pane]


def test_elements_land_in_their_own_pane_however_long_they_linger():
    with serving([PANED]) as coordinator, joined(coordinator, linger=30) as client:
        expected = panes_by_the_clock(client["c"].labels().observe, 0.7, 0.2)
    assert_in_their_panes(coordinator["c"], *expected)


async def test_also_while_the_sites_own_loop_is_blocked():
    async with tw.Swarm([PANED], 1) as swarm:
        expected = panes_by_the_clock(swarm.sites[0]["c"].observe, 0.7, 0.2)
        await swarm.settle()
        assert_in_their_panes(swarm["c"], *expected)
