"""Large answers cost what their size does, and leave room for other requests. benchmarks/stalls.py has the times."""

import asyncio
import cProfile
import pstats

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.answers.pacing import at_once
from tallywire.core.answers.report import plain_request
from tallywire.web import prometheus
from tallywire.web.prometheus import Counters

from .support import served


async def race(web, labels):
    """Each site opens labels of its own in each pane, before it hears that the pane is full."""

    async def record(name):
        async with web.site(name) as site:
            for pane in range(5):
                for label in range(labels):
                    site["r"].observe(1.0, label=f"{name}{pane}/{label}", at=60 * pane)

    await asyncio.gather(*map(record, "abcd"))


def raced(labels):
    return served(tw.Rank("r", by="x", max_labels=labels, window=60, time="at"), sites=4)


async def test_the_calls_of_a_scrape_grow_in_proportion_to_labels_that_sites_raced_for():
    calls = []
    for labels in (10, 50):
        async with raced(labels) as web:
            await race(web, labels)
            counters = Counters(web.coordinator.engine.reader)
            with cProfile.Profile() as profile:
                at_once(prometheus.scrape(web.coordinator, counters, plain_request(10, None, None, {})))
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[1] < 5.5 * calls[0]


@pytest.mark.parametrize("path", ["/metrics", "/page/data", "/api/report"])
async def test_health_checks_and_acknowledgements_overtake_a_large_answer(path, monkeypatch):
    monkeypatch.setattr(limits, "SLICE_SECONDS", 0)  # one step a turn, so the order does not depend on the machine
    async with raced(40) as web, web.site("probe") as site:
        await race(web, 40)
        large = asyncio.create_task(web.client.get(path))
        for _ in range(3):
            await web.client.get("/healthz")
        site["r"].observe(1.0, label="late", at=240)
        await site.flush()
        assert not large.done()
        assert (await large).is_success


@pytest.mark.parametrize("steps", [1, 3, 8])
async def test_a_scrape_survives_metrics_that_change_or_go_between_its_steps(steps):
    async with served(tw.Count("a", by="x", over="1d"), tw.Count("gone"), tw.Count("kept")) as web, web.site() as site:
        site["a"].observe(label="1")
        await site.flush()
        counters = Counters(web.coordinator.engine.reader)
        scrape = prometheus.scrape(web.coordinator, counters, plain_request(10, None, None, {}))
        for _ in range(steps):
            next(scrape)
        site.track(tw.Count("a", by=("x", "y"), over="1d")).observe(label=("1", "2"))
        await site.flush()
        await web.coordinator.remove("gone")
        assert "kept_total 0.0" in "".join(at_once(scrape).pieces())
