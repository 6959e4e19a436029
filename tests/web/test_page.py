"""The page in headless Chromium: `make test-page`."""

import contextlib
import csv
import gzip
import itertools
import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.async_api import async_playwright, expect

import tallywire as tw
from tallywire.web import serve_http

from ..outputs.support import HOSTILE
from .support import served

pytestmark = pytest.mark.browser
expect.set_options(timeout=30_000)

FLIGHTS = Path(__file__).parents[2] / "examples" / "data" / "flights.csv.gz"
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
WIDTHS = (1280, 360)


@contextlib.asynccontextmanager
async def opened(url, **options):
    """A page that must raise no error, break no policy and ask nothing of any other origin."""
    names = [os.environ["CHROMIUM"]] if os.environ.get("CHROMIUM") else ["chromium", "chromium-browser"]
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.fail("no Chromium found: put `chromium` on PATH, or set CHROMIUM to its path")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=FLAGS)
        page = await browser.new_page(**options)
        problems, requests = [], []
        page.on("pageerror", lambda error: problems.append(error.message))
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        await page.goto(url)
        await expect(page.get_by_role("status")).to_have_text("Live")
        yield page
        await browser.close()
    assert [problem for problem in problems if "net::ERR_" not in problem] == []
    assert [request for request in requests if not request.startswith(f"{url}/")] == []


def card(page, name):
    return page.locator(".metric").filter(has=page.get_by_role("heading", level=2, name=name))


async def assert_fits(page):
    for width in WIDTHS:
        await page.set_viewport_size({"width": width, "height": 800})
        for plot in await page.locator(".plot:has(svg)").all():
            await expect(plot.locator("svg")).to_have_attribute("width", str(await plot.evaluate("e => e.clientWidth")))
        assert await page.evaluate("document.documentElement.scrollWidth") <= width
        assert await page.locator(".card").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")


async def test_flights_are_drawn_at_both_widths_and_in_both_schemes():
    with gzip.open(FLIGHTS, "rt") as file:
        rows = list(itertools.islice(csv.DictReader(file), 20_000))
    async with served(tw.Count("events"), tw.Frequency("dest"), tw.Rank("dep_delay")) as web:
        async with web.site("EWR") as site:
            site["events"].observe(weight=len(rows))
            site["dest"].observe_many([row["dest"] for row in rows])
            site["dep_delay"].observe_many([float(r["dep_delay"]) for r in rows if r["dep_delay"] not in ("", "NA")])
        async with opened(web.url) as page:
            top = [item for item, _ in web.coordinator["dest"].top(10)]
            await expect(page.locator(".items .name")).to_have_text(top)
            await expect(page.locator(".whisker")).to_have_count(10)
            await expect(page.locator(".rank .band")).to_have_count(4)
            await expect(page.locator("#sites li")).to_have_text("EWRleft")
            await expect(page.locator("#traffic")).to_contain_text("Forwarding, estimated")
            await page.get_by_role("img", name="Distribution").locator("..").hover()
            await expect(page.locator(".readout")).to_contain_text(re.compile(r"p[45][05]"))
            await assert_fits(page)
            light = await page.evaluate("getComputedStyle(document.body).backgroundColor")
            await page.emulate_media(color_scheme="dark")
            await expect(page.locator("body")).not_to_have_css("background-color", light)


async def test_the_page_logs_in_follows_changes_and_outlasts_its_server():
    metrics = [tw.Count("events", method="exact"), tw.Rank("ms")]
    async with tw.serve(metrics, "tcp://127.0.0.1:0", 2, token="write", read_token="read") as coordinator:
        server = contextlib.AsyncExitStack()
        url = await server.enter_async_context(serve_http(coordinator, ":0"))
        async with server, opened(url, http_credentials={"username": "", "password": "read"}) as page:
            count = card(page, "events").locator(".figure b")
            await expect(count).to_have_text("0")
            await expect(card(page, "ms")).to_contain_text("No data yet")
            async with tw.connect(coordinator.url, name="web-1", token="write") as site:
                site["events"].observe(weight=1234)
                await expect(count).to_have_text("1,234")
                await expect(page.locator("#sites .connected")).to_have_text("web-1")
                await expect(card(page, "events").locator(".line")).to_have_attribute("points", re.compile(" "))
            await server.aclose()
            await expect(page.get_by_role("status")).to_contain_text("unreachable")
            async with tw.connect(coordinator.url, name="web-1", token="write") as site:
                site["events"].observe()
            await server.enter_async_context(serve_http(coordinator, url.removeprefix("http://")))
            await expect(count).to_have_text("1,235")
            await expect(page.get_by_role("status")).to_have_text("Live")


async def test_a_label_and_a_window_can_be_chosen():
    async with served(tw.Rank("ms", method="exact", by="route", max_labels=1, window=60, time="at")) as web:
        for value, label, at in [(1, "/a", 0), (5, "/a", 60), (900, "/b", 60)]:
            async with web.site() as site:
                site["ms"].observe(value, label=label, at=at)
        async with opened(web.url) as page:
            figures = page.locator(".metric .figure b")
            await expect(figures).to_have_text(["5", "900", "900", "3"])
            await page.get_by_role("button", name="/a").click()
            await expect(figures).to_have_text(["1", "5", "5", "2"])
            await page.get_by_label("Window").select_option(label="last 1m")
            await expect(figures).to_have_text(["5", "5", "5", "1"])
            await page.get_by_role("button", name="(overflow)").click()
            await expect(figures).to_have_text(["900", "900", "900", "1"])


async def test_hostile_text_stays_text_and_extreme_data_keeps_the_layout():
    name, long = "<img src=x onerror=alert(1)>", "w" * 200
    metrics = [tw.Frequency(name, by=name, method="exact"), tw.Frequency(long, by=long), tw.Rank("r", method="exact")]
    async with served(*metrics) as web:
        async with web.site(name) as site:
            for weight, text in enumerate(reversed(HOSTILE), 1):
                site[name].observe(text, weight=weight, label=text)
            site[long].observe_many([long * 50, long], weights=[10**15] * 2, label=long)
            site["r"].observe_many([-1e300, 1e-300, 1e300])
        async with opened(web.url) as page:
            await expect(card(page, name).locator(".items .name")).to_have_text(list(HOSTILE.values()))
            await expect(card(page, name).get_by_role("button")).to_have_text(["(all)", *HOSTILE.values()])
            await expect(page.locator("#sites .name")).to_have_text(name)
            await expect(page.locator("main img, main script")).to_have_count(0)
            await assert_fits(page)
