import asyncio
import logging

import anyio
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core import wire
from tests.support import METHODS, Relay, eventually, free_url, holds, raw_site, trio

LOOPBACK = "tcp://127.0.0.1:0"


async def test_a_report_cut_off_before_its_acknowledgement_counts_once():
    async with tw.serve(trio("exact"), LOOPBACK, 1) as coordinator, Relay(coordinator.url) as relay:
        async with tw.connect(relay.url, "a") as site:
            relay.swallow_answers = True
            site["c"].observe(weight=5)
            await eventually(lambda: coordinator["c"].count().value == 5)
            await anyio.sleep(0.05)
            relay.cut()
            relay.swallow_answers = False
            site["c"].observe()
        assert coordinator["c"].count() == (6, 6, 6)


async def test_a_second_live_site_is_refused_by_name_and_a_reconnect_replaces_a_half_dead_link():
    async with tw.serve(trio("exact"), LOOPBACK, 1) as coordinator, raw_site(coordinator.url, "web-1") as old:
        with pytest.raises(tw.Refused, match="a site named 'web-1' is already connected"):
            async with tw.connect(coordinator.url, "web-1"):
                pass
        async with raw_site(coordinator.url, "web-1") as new:
            assert new.welcome[0] == wire.WELCOME
            with pytest.raises(tw.LinkError):
                while True:
                    await old.receive()
            assert coordinator.sites == {"web-1": "connected"}


async def test_a_site_may_start_first_and_records_meanwhile():
    url = free_url()
    async with tw.connect(url, "early", wait=False) as site:
        for number in range(1000):
            site["c"].observe()
            site["r"].observe(number)
        site["f"].observe_many(["a", "b", 2.5], weights=[1, 2, 4])
        site["typo"].observe(weight=8)
        await anyio.sleep(0.1)
        async with tw.serve(trio("exact"), url, 1) as coordinator:
            await site.flush()
            assert [coordinator[name].count().value for name in "cfr"] == [1000, 3, 1000]
            assert (coordinator["f"].count().dropped, site.dropped) == (4, 12)


async def test_a_new_run_is_noticed_and_gets_what_was_recorded_in_between(caplog):
    url = free_url()
    async with tw.connect(url, "a", wait=False) as site:
        async with tw.serve(trio("exact"), url, 1):
            site["c"].observe(weight=100)
            await site.flush()
        await eventually(lambda: not site.connected)
        site["c"].observe(weight=7)
        with caplog.at_level(logging.WARNING, "tallywire"):
            async with tw.serve([tw.Rank("other"), tw.Count("c")], url, 5) as second:
                await site.flush()
                assert second["c"].count().value == 7
    assert site.new_runs == 1 and "new run" in caplog.text


async def test_answers_list_the_disconnected_but_not_those_who_left():
    async with tw.serve(trio(), LOOPBACK, 2) as coordinator:
        async with tw.connect(coordinator.url, "polite"), raw_site(coordinator.url, "abrupt"):
            assert coordinator["c"].count().disconnected == ()
        await eventually(lambda: coordinator["c"].count().disconnected == ("abrupt",))
        assert coordinator.report()["sites"] == {"abrupt": "disconnected", "polite": "left"}
        async with tw.connect(coordinator.url, "abrupt"):
            assert coordinator.report()["disconnected"] == []


async def test_a_cancelled_task_still_delivers_what_it_recorded():
    async def work():
        async with tw.connect(coordinator.url, "a") as site:
            site["c"].observe()
            asyncio.current_task().cancel()
            await anyio.sleep(10)

    async with tw.serve(trio(), LOOPBACK, 1) as coordinator:
        with pytest.raises(asyncio.CancelledError):
            await asyncio.create_task(work())
        assert coordinator["c"].count().value == 1 and coordinator.sites == {"a": "left"}


async def test_leaving_says_what_was_not_delivered():
    with pytest.raises(tw.Undelivered, match="about 3 observations"):
        async with tw.connect(free_url(), "a", wait=False, timeout=0.1) as site:
            site["r"].observe_many([1, 2, 3])


@pytest.mark.parametrize("method", METHODS)
async def test_bounds_stay_true_through_far_more_sites_than_planned(method, monkeypatch):
    monkeypatch.setattr(limits, "RETIRED_SITES", 3)
    async with tw.serve(trio(method, eps=0.1), "memory://many", 1, seed=1) as coordinator:
        for number in range(40):
            async with tw.connect(coordinator.url, f"worker-{number}", seed=number) as site:
                for _ in range(2):
                    for name in "cfr":
                        site[name].observe_many([number % 2] * 300 + list(range(2, 202)))
                    await site.flush()
            n = 1000 * (number + 1)
            assert all(holds(coordinator[name].count(), n) for name in "cfr")
            assert holds(coordinator["f"].frequency(2), n / 500) and holds(coordinator["r"].rank(2), 0.6 * n)
        assert len(coordinator.sites) == 4
        for estimate in (coordinator["c"].count(), coordinator["f"].frequency(0), coordinator["r"].rank(2)):
            width = (estimate.high - estimate.low) / (0.1 * n)
            assert estimate.wide or width < 2.6
            assert width <= (4 if method == "dithered" else 2.6) or method == "randomized"


async def test_a_site_that_never_reads_delays_nobody():
    metrics = [tw.Count("c", by="x", max_labels=4000), tw.Count("plain", method="exact")]
    labels = [f"{number:>1000}" for number in range(3000)]
    async with tw.serve(metrics, "memory://stuck", 1) as coordinator, raw_site(coordinator.url) as stuck:
        await stuck.send(1, *[((0, label, 0), (2, 1)) for label in labels])
        async with tw.connect(coordinator.url, "lively") as site:
            for weight in (1000, 10_000):  # each makes 3 MB of broadcasts for the other site
                for label in labels:
                    site["c"].observe(weight=weight, label=label)
                await site.flush()
            site["plain"].observe()
        assert coordinator["plain"].count().value == 1
        assert len(next(iter(coordinator.core.peers.values())).ready.messages) <= 3000
