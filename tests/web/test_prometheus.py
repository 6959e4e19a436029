import math

import tallywire as tw

from ..outputs.support import HOSTILE
from .support import pick, scrape, served


async def test_the_series_carry_the_coordinators_answers_with_their_bounds():
    async with served(tw.Frequency("f"), tw.Rank("r", window="1d"), tw.Rank("empty")) as web:
        async with web.site() as site:
            site["f"].observe("/", weight=100_000)
            site["r"].observe_many(range(100_000))
        samples, answers = await scrape(web, "?quantiles=0.5,0.5,0.9"), web.coordinator
    assert pick(samples, "tallywire_elements", "bound", metric="f") == answers["f"].count()._asdict()
    assert pick(samples, "tallywire_top", "bound", item="/") == answers["f"].top()[0][1]._asdict()
    assert pick(samples, "tallywire_quantile", "bound", metric="r", q="0.9") == answers["r"].quantile(0.9)._asdict()
    assert math.isnan(pick(samples, "tallywire_quantile", "bound", metric="empty")["value"])
    assert pick(samples, "tallywire_sites", "state") == {"connected": 0, "disconnected": 0, "left": 1}
    assert pick(samples, "tallywire_traffic_bytes_total", None) == {None: answers.traffic.bytes}
    assert {sample.name.removeprefix("tallywire_") for sample in samples} == {
        *("elements", "top", "quantile", "sites", "conflicts", "problems_total", "late_reports_total"),
        *("dropped_total", "late_total", "traffic_bytes_total", "traffic_messages_total"),
        *("f_total", "f_top", "r", "r_elements", "empty", "empty_count"),
    }


async def test_hostile_names_labels_and_items_come_back_whole():
    async with served(*(tw.Frequency(text, by=text, method="exact") for text in HOSTILE)) as web:
        async with web.site() as site:
            for text in HOSTILE:
                site[text].observe(text, label=text)
        samples = await scrape(web)
    for text in HOSTILE:
        assert pick(samples, "tallywire_top", "item", metric=text, label=text, bound="value") == {text: 1}


async def test_answers_that_look_alike_keep_their_own_series():
    items = [1, "1", b"1", "b'1'", ("1",), (1,), "(1,)", "", b"\xff", b"\\xff", "x" * 9000 + "a", "x" * 9000 + "b"]
    metrics = [tw.Frequency("a.b", method="exact"), tw.Count("a_b", by="x", max_labels=3, method="exact")]
    async with served(*metrics) as web:
        async with web.site() as site:
            site["a.b"].observe_many(items)
        for weight, label in enumerate(["", "overflow", "all", "one too many"], 1):
            async with web.site() as site:
                site["a_b"].observe(weight=weight, label=label)
        samples = await scrape(web, "?top=50")
    assert sum(sample.name == "tallywire_top" for sample in samples) == 3 * len(items)
    assert max(len(sample.labels.get("item", "")) for sample in samples) < 300
    assert pick(samples, "tallywire_elements", "label", scope="label") == {"": 1, "overflow": 2, "all": 3}
    assert pick(samples, "tallywire_elements", "metric", scope="overflow") == {"a_b": 4}


async def test_series_are_bounded_however_many_items_and_labels_there_are():
    async with served(tw.Frequency("f", by="x", max_labels=2, window=60, time="t", method="exact")) as web:
        async with web.site() as site:
            for pane in range(5):
                site["f"].observe_many(range(100 * (pane + 1)), label=pane, at=60 * pane)
        samples, newest = await scrape(web), await scrape(web, "?last=1")
    assert set(pick(samples, "tallywire_elements", "label", scope="label")) == {"3", "4"}
    assert sum(sample.name == "tallywire_top" for sample in samples) == 3 * 10 * 3
    assert pick(newest, "tallywire_elements", "metric", scope="all", bound="value") == {"f": 500}
