import anyio
import msgpack
import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.protocols import Broadcast, CoordinatorProtocol, Protocol, Reading, Send, SiteProtocol
from tests.support import Relay, holds, trio


@pytest.mark.both_loops
@pytest.mark.parametrize("transport", ["memory", "tcp", "unix"])
async def test_a_swarm_settles_on_true_answers_and_logs_nothing(transport, capfd):
    async with tw.Swarm(trio(eps=0.05), sites=5, transport=transport, seed=1) as swarm:
        for number in range(20_000):
            site = swarm.sites[number % 5]
            site["c"].observe()
            site["f"].observe(f"item {number % 3}")
            site["r"].observe(float(number))
        await swarm.settle()
        assert holds(swarm["c"].count(), 20_000) and holds(swarm["f"].frequency("item 2"), 6666)
        assert holds(swarm["r"].quantile(0.5), 9999) and 0 < swarm.traffic.words < 10_000
        settled = swarm.traffic
        await swarm.settle()
        await anyio.sleep(0.05)
        assert swarm.traffic == settled
    assert capfd.readouterr() == ("", "")
    with pytest.raises(tw.InvalidValue, match="is closed"):
        swarm.sites[0]["c"].observe()


async def test_an_idle_system_is_silent_and_traffic_is_what_the_wire_carried():
    async with tw.serve(trio(window=0.05), "tcp://127.0.0.1:0", 1) as coordinator, Relay(coordinator.url) as relay:
        async with tw.connect(relay.url, "a") as site:
            site["r"].observe_many(range(100))
            await site.flush()
            before = relay.bytes
            await anyio.sleep(1.2)
            assert relay.bytes == before
        assert coordinator.traffic.bytes == relay.bytes


@pytest.mark.slow
async def test_full_speed_over_tcp_costs_about_what_instant_delivery_does():
    rng, metrics = np.random.default_rng(1), [tw.Frequency("f"), tw.Rank("r")]
    names = np.array([f"/page/{number}" for number in range(100_000)], object)
    simulation, forwarded = tw.Simulation(metrics, 16, seed=1), 0
    async with tw.Swarm(metrics, 16, "tcp", seed=1) as swarm:
        for turn in range(1000):  # 10⁷ of each, and never an await
            items, values = names[rng.zipf(1.2, 10_000) % len(names)].tolist(), rng.lognormal(size=10_000)
            forwarded += len(msgpack.packb([items, values.tolist()]))
            for system in (simulation, swarm):
                system.sites[turn % 16]["f"].observe_many(items)
                system.sites[turn % 16]["r"].observe_many(values)
        await swarm.settle()
    assert holds(swarm["f"].count(), 10**7) and holds(swarm["r"].rank(1), 5_000_000)
    assert swarm.traffic.bytes <= min(3 * simulation.traffic.bytes, forwarded / 50)


async def test_drain_makes_a_fast_producer_wait_instead_of_dropping(monkeypatch):
    monkeypatch.setattr(limits, "OUTBOX_BYTES", 200_000)
    monkeypatch.setattr(limits, "QUEUE_BYTES", 50_000)
    async with tw.Swarm([tw.Rank("r", method="exact")], 2) as swarm:
        patient, hasty = swarm.sites
        for _ in range(100):
            hasty["r"].observe_many(np.arange(3000))
        for _ in range(100):
            patient["r"].observe_many(np.arange(3000))
            await patient.drain()
        await swarm.settle()
        count = swarm["r"].count()
    assert patient.dropped == 0 < hasty.dropped == count.dropped == swarm.report()["metrics"]["r"]["dropped"]
    assert count.value + count.dropped == 600_000 == count.high and count.wide


async def test_the_callers_array_may_be_reused_at_once():
    async with tw.Swarm(trio("exact"), 1) as swarm:
        values = np.ones(1000)
        swarm.sites[0]["r"].observe_many(values)
        values[:] = 5
        await swarm.settle()
        assert swarm["r"].quantile(1).value == 1


async def test_batches_larger_than_a_frame_arrive(monkeypatch):
    async with tw.Swarm(trio("exact"), 1) as swarm:
        swarm.sites[0]["r"].observe_many(np.arange(2_000_000))
        swarm.sites[0]["f"].observe_many([f"{number:>16000}" for number in range(1200)])
        await swarm.settle()
        assert (swarm["r"].count().value, swarm["f"].count().value) == (2_000_000, 1200)


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), "\udcff", "x" * 2**20, 2**64], ids=range(5))
async def test_the_fast_path_refuses_what_the_slow_one_does(bad):
    async with tw.Swarm(trio("exact"), 1) as swarm:
        name = "r" if isinstance(bad, float) else "f"
        with pytest.raises(tw.InvalidValue):
            swarm.sites[0][name].observe(bad)
        with pytest.raises(tw.InvalidValue):
            swarm.sites[0][name].observe(1.0 if name == "r" else "a", weight=True)
        swarm.sites[0][name].observe(7)
        await swarm.settle()
        assert swarm[name].count().value == 1


class Quiet(SiteProtocol):
    """Speaks at its third element, or when spoken to."""

    count = 0

    def on_element(self, element, weight):
        self.count += weight
        if self.count == 99:
            raise ZeroDivisionError
        return [(0,)] if self.count == 3 else []

    def on_message(self, message):
        return [(1, self.count * message[1])]


class Polling(CoordinatorProtocol):
    total = 0

    def on_message(self, site, message):
        if message[0] == 0:
            return [Broadcast((0, 1)), Send(site, (1, 100))]
        self.total += message[1]
        return []

    def reading(self):
        return Reading(self.total)


POLLED = [tw.Count("c", method=Protocol("polling", Quiet, Polling))]


async def test_a_custom_protocol_runs_the_same_on_both_drivers():
    simulation = tw.Simulation(POLLED, 2)
    async with tw.Swarm(POLLED, 2, "tcp") as swarm:
        for number, weight in ((0, 2), (1, 3)):
            for system in (simulation, swarm):
                system.sites[number]["c"].observe(weight=weight)
            await swarm.settle()
        assert swarm["c"].count().value == simulation["c"].count().value == 2 + 3 + 300
        assert swarm.traffic[:2] == simulation.traffic[:2] == (7, 7)


async def test_a_crash_in_a_protocol_is_not_silent():
    with pytest.raises(tw.ActorError, match=r"site 'site-0' crashed: ZeroDivisionError"):
        async with tw.Swarm(POLLED, 1) as swarm:
            swarm.sites[0]["c"].observe(weight=99)
            await swarm.settle()


async def test_a_remote_site_must_be_given_a_custom_protocol(url):
    async with tw.serve(POLLED, url, 1) as coordinator:
        with pytest.raises(tw.ConfigError, match=r"'polling'.*protocols="):
            async with tw.connect(coordinator.url, "a"):
                pass
        async with tw.connect(coordinator.url, "b", protocols=[POLLED[0].method]) as site:
            site["c"].observe(weight=3)
        async with tw.AsyncRemote(coordinator.url) as remote:
            assert (await remote["c"].count()).value == 303
