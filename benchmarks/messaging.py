"""Actor messages within a process, and reports and queries between two, by the wall clock.

Only the first row compares actors with actors. In the others our side is a site's link or a query client, and the
peer's is a remote actor. Both then use TCP on loopback and uvloop.
"""

import time

import pykka
import uvloop
import xoscar

import tallywire as tw

from .harness import best, coordinator_process, finish, latencies, ratio, table
from .relay import ONE_EACH, XoscarCounter

TELLS, MESSAGES, TRIPS = 300_000, 500_000, 10_000
BATCH = 1000


class OurCounter(tw.Actor):
    seen = 0

    def receive(self, message: object) -> int:
        self.seen += 1
        return self.seen


class PykkaCounter(pykka.ThreadingActor):
    seen = 0

    def on_receive(self, message: object) -> int:
        self.seen += 1
        return self.seen


async def our_tells() -> float:
    async with tw.Supervisor() as supervisor:
        ref = await supervisor.spawn(OurCounter, mailbox=TELLS + 1)
        start = time.perf_counter()
        for number in range(TELLS):
            ref.tell(number)
        assert await ref.ask(None) == TELLS + 1
        return time.perf_counter() - start


def pykka_tells() -> float:
    ref = PykkaCounter.start()
    start = time.perf_counter()
    for number in range(TELLS):
        ref.tell(number)
    assert ref.ask(None) == TELLS + 1
    seconds = time.perf_counter() - start
    ref.stop()
    return seconds


async def our_reports() -> float:
    values = latencies(MESSAGES).tolist()
    with coordinator_process([tw.Rank("x", method=ONE_EACH)], 1) as (url, _):
        async with tw.connect(url, protocols=[ONE_EACH]) as site, tw.AsyncRemote(url) as remote:
            start, observe = time.perf_counter(), site["x"].observe
            for first in range(0, MESSAGES, BATCH):
                for value in values[first : first + BATCH]:
                    observe(value)
                await site.drain()
            await site.flush()
            seconds = time.perf_counter() - start
            assert (await remote["x"].count()).value == (await remote.traffic()).messages == MESSAGES
            return seconds


async def our_trips() -> float:
    with coordinator_process([tw.Rank("x")], 1) as (url, _):
        async with tw.connect(url) as site:
            site["x"].observe_many(latencies(10**6))
        async with tw.AsyncRemote(url) as remote:
            start = time.perf_counter()
            for number in range(TRIPS):
                await remote["x"].quantile(number / TRIPS)
            return time.perf_counter() - start


async def with_xoscar(work: str) -> float:
    values = latencies(MESSAGES).tolist()
    async with await xoscar.create_actor_pool(
        "127.0.0.1:0", n_process=1, enable_internal_addresses=[False, False]
    ) as pool:
        elsewhere = xoscar.allocate_strategy.ProcessIndex(1)
        ref = await xoscar.create_actor(XoscarCounter, address=pool.external_address, allocate_strategy=elsewhere)
        start = time.perf_counter()
        if work == "batched":
            for first in range(0, MESSAGES, BATCH):
                await ref.add.batch(*[ref.add.delay(value) for value in values[first : first + BATCH]], send=False)
        else:
            for _ in range(TRIPS):
                await ref.total()
        assert await ref.total() == (MESSAGES if work == "batched" else 0)
        return time.perf_counter() - start


def main() -> None:
    row = table("Work", "tallywire", "Peer", "Its rate", "Faster by", "Target")

    def show(name: str, rate: float, peer: str, theirs: float, target: float) -> None:
        row(name, f"{rate:,.0f}/s", peer, f"{theirs:,.0f}/s", *ratio(name, rate / theirs, target))

    mine, theirs = best(lambda: uvloop.run(our_tells()), pykka_tells)
    show("Actor `tell`, within a process", TELLS / mine, "pykka", TELLS / theirs, 5)
    peers = {work: lambda work=work: uvloop.run(with_xoscar(work)) for work in ("batched", "trips")}
    mine, batched = best(lambda: uvloop.run(our_reports()), peers["batched"], rounds=3)
    show("A metric's reports over TCP", MESSAGES / mine, "xoscar's actor calls, batched", MESSAGES / batched, 2)
    mine, theirs = best(lambda: uvloop.run(our_trips()), peers["trips"], rounds=7)
    show("Query round trips over TCP", TRIPS / mine, "xoscar's actor calls", TRIPS / theirs, 2)


if __name__ == "__main__":
    main()
    finish()
