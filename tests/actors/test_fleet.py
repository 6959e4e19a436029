"""A coordinator with many real connections: reading in bulk, overload, and snapshots in the background."""

import asyncio
import threading
import time
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.coordinator.core import CoordinatorCore
from tallywire.core.storage.store import Store
from tallywire.outputs.notes import problem_lines
from tallywire.transports.sockets import Gatherer
from tests.support import eventually, holds

COUNT = tw.Count("c", over="5m", by="route")
LOOPBACK = "tcp://127.0.0.1:0"


@asynccontextmanager
async def connected(url, count, **options):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(tw.connect(url, f"web/{number}", **options)) for number in range(count)]


async def each_records(sites, times, pause):
    for _ in range(times):
        for site in sites:
            site["c"].observe(label="/")
        await asyncio.sleep(pause)


async def test_frames_that_are_read_in_bulk_all_arrive_and_a_flush_is_still_answered(monkeypatch):
    gathered, add_reader = set(), Gatherer.add_reader
    monkeypatch.setattr(Gatherer, "add_reader", lambda *it: (gathered.add(it[1]), add_reader(*it)))
    count = limits.GATHERED_SITES + 4
    async with tw.serve([COUNT], LOOPBACK) as coordinator:
        async with connected(coordinator.url, count, linger=0) as sites:
            await each_records(sites, 40, 0.02)
            await eventually(lambda: coordinator["c"].count().value == 40 * count)
            assert len(gathered) == count
            await each_records(sites, 1, 0)
            await asyncio.gather(*(site.flush() for site in sites))
            assert coordinator["c"].count().value == 41 * count
        await eventually(lambda: set(coordinator.sites.values()) == {"left"})


async def test_an_overloaded_coordinator_says_so_asks_sites_to_linger_and_loses_nothing(monkeypatch):
    shorter = {"LINGER_SECONDS": 0.02, "BEHIND_SECONDS": 0.05, "CALM_SECONDS": 0.1, "LONGEST_ASKED_LINGER": 0.32}
    for name, seconds in shorter.items():
        monkeypatch.setattr(limits, name, seconds)
    frames, receive = [], CoordinatorCore.receive

    def slowly(core, peer, payload):
        frames.append(core.load.linger)
        time.sleep(0.02 if slow else 0)
        receive(core, peer, payload)

    monkeypatch.setattr(CoordinatorCore, "receive", slowly)
    slow = False
    async with tw.serve([COUNT], LOOPBACK) as coordinator:
        clients = [await asyncio.to_thread(tw.Client, coordinator.url, linger=0.01) for _ in range(8)]
        slow, recorded, stop = True, 0, threading.Event()

        def record():
            nonlocal recorded
            while not stop.wait(0.005):
                for client in clients:
                    client["c"].observe(label="/")
                recorded += len(clients)

        recording = asyncio.create_task(asyncio.to_thread(record))
        try:
            await eventually(lambda: max(frames, default=0) >= 0.16)
            report = coordinator.report()
            assert report["behind"] > 0.1 and any("Overloaded" in line for line in problem_lines(report))
            await eventually(lambda: all(client._actor._link.asked_linger >= 0.08 for client in clients))
        finally:
            slow = False
            stop.set()
            await recording
        await eventually(lambda: coordinator.report()["behind"] == 0)  # although the sites are silent now
        await eventually(lambda: not any(client._actor._link.asked_linger for client in clients))
        await asyncio.gather(*(asyncio.to_thread(client.close, 60) for client in clients))
        assert holds(coordinator["c"].count(), recorded) and coordinator["c"].count().dropped == 0


@pytest.fixture
def held_snapshot(monkeypatch):
    """Once `armed`, a snapshot sets `writing` and waits until it is `released`."""
    events = type("Events", (), {name: threading.Event() for name in ("armed", "writing", "released")})
    write = Store.write

    def held(store, records, snapshot=None, keep=None):
        if snapshot is not None and events.armed.is_set():
            events.writing.set()
            assert events.released.wait(60)
        write(store, records, snapshot, keep)

    monkeypatch.setattr(Store, "write", held)
    yield events
    events.released.set()


async def test_answers_go_on_changing_while_a_snapshot_is_written(held_snapshot, monkeypatch, tmp_path):
    async with (
        tw.serve([COUNT], LOOPBACK, state=tmp_path) as coordinator,
        connected(coordinator.url, 3, linger=0) as sites,
    ):
        await asyncio.gather(*(site.flush() for site in sites))
        held_snapshot.armed.set()
        monkeypatch.setattr(limits, "JOURNAL_BYTES", 0)
        rounds = 0
        while not held_snapshot.writing.is_set():
            await each_records(sites, 1, 0.01)
            rounds += 1
        await each_records(sites, 5, 0.01)
        await eventually(lambda: coordinator["c"].count().value == 3 * (rounds + 5))
        held_snapshot.released.set()
    async with tw.serve([COUNT], LOOPBACK, state=tmp_path) as coordinator:
        assert coordinator["c"].count().value == 3 * (rounds + 5)
