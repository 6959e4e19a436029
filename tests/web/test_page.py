"""What the server gives the page, and what it keeps for it."""

import asyncio
import json

import tallywire as tw
from tallywire import limits
from tallywire.web.page import History, HistorySample

from ..outputs.support import ROUTES, SERVICE, serve_requests
from .support import served


async def page(web, **choices):
    data = (await web.client.get("/page/data", params=choices)).json()
    return data | {"metrics": {card["name"]: card for card in data["metrics"].values()}}


def figures(card):
    return {figure["name"]: figure["text"] for figure in card["figures"]}


def routes(data):
    return [row["names"][0]["text"] for row in data["metrics"]["latency"]["tables"][-1]["rows"]]


async def test_labels_are_sorted_before_they_are_cut_and_filters_narrow_the_page():
    async with served(*SERVICE) as web:
        async with web.site() as site:
            serve_requests(site)
        assert list((await page(web))["metrics"]) == ["latency", "paths", "users"]
        assert routes(await page(web)) == ROUTES[: limits.PAGE_ROWS]
        assert routes(await page(web, **{"labels.latency": "-p50"}))[0] == ROUTES[-1]
        assert routes(await page(web, **{"labels.latency": "route", "all.latency": 1})) == sorted(ROUTES)
        failed = await page(web, **{"where.status": 500})
    assert (list(failed["metrics"]), routes(failed)) == (["latency"], [ROUTES[3]])


async def test_a_choice_that_no_longer_fits_is_named_and_can_be_undone():
    async with served(tw.Rank("r", over="1d")) as web:
        for name, value in {"metric": "gone", "site": "gone", "where.gone": "x", "period.r": "gone"}.items():
            data = await page(web, **{name: value})
            assert "gone" in data["problems"][0] or "no labels" in data["problems"][0]
            assert [chip["name"] for chip in data["filters"]] == [name]
        assert list((await page(web, **{"labels.r": "gone", "utm_source": "chat"}))["metrics"]) == ["r"]


async def test_each_period_of_the_menu_can_be_chosen():
    async with served(tw.Count("c", method="exact", window="1d", time="at", panes=3)) as web:
        async with web.site() as site:
            for day in range(3):
                site["c"].observe(weight=10**day, at=86_400 * day)
        options = (await page(web))["metrics"]["c"]["periods"]["options"]
        periods = [*(value for value, _ in options), "at:1970-01-02"]
        counts = [figures((await page(web, **{"period.c": value}))["metrics"]["c"])["count"] for value in periods]
    assert counts == ["111", "110", "100", "100", "10", "1", "10"]
    assert options[4][1] == "1d from 1970-01-02 00:00:00 UTC"


async def test_history_is_kept_while_nobody_looks_and_only_what_is_new_is_sent_again(monkeypatch):
    monkeypatch.setattr(limits, "SAMPLE_SECONDS", 0.01)
    monkeypatch.setattr(limits, "SAMPLING_SHARE", 1)
    kept = []
    add = History.add
    monkeypatch.setattr(History, "add", lambda *arguments: (add(*arguments), kept.append(arguments[2].points)))
    async with served(tw.Count("c", method="exact")) as web, web.site() as site:
        for total in (1, 2):
            site["c"].observe()
            while sum(json.loads(points)["count"]["value"] == total for points in kept) < 3:
                await asyncio.sleep(0.01)
        first = await page(web)
        later = await page(web, since=first["history"]["now"])
    assert {json.loads(points)["count"]["text"] for _, points in first["metrics"]["c"]["samples"]} >= {"1", "2"}
    assert all(time > first["history"]["now"] for time, _ in later["metrics"]["c"]["samples"])


def test_history_is_bounded_in_time_and_in_lines():
    history = History()
    for second in range(3000):
        history.add("watched", HistorySample(second, ""))
        history.add(second, HistorySample(second, ""))
    assert len(history.since("watched", -1)) <= limits.HISTORY_SECONDS / limits.SAMPLE_SECONDS + 1
    assert history.since("watched", -1)[-1].time > 2995
    assert sum(bool(history.since(key, -1)) for key in range(3000)) < limits.HISTORY_LINES


async def test_metrics_beyond_the_limit_are_links(monkeypatch):
    monkeypatch.setattr(limits, "PAGE_METRICS", 1)
    async with served(tw.Count("a"), tw.Count("b")) as web:
        assert (await page(web))["others"] == [["b", "b"]]
        assert list((await page(web, metric="b"))["metrics"]) == ["b"]
