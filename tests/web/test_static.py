"""The page's scripts and styles, in headless Chromium: `make test-page`."""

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

from ..outputs.support import HOSTILE, REMARKS, ROUTES, SERVICE, serve_requests, two_services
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
    assert [request for request in requests if not request.startswith(re.match(r"http://[^/]+", url)[0] + "/")] == []


def card(page, name):
    return page.locator(".metric").filter(has=page.get_by_role("heading", level=2, name=name))


#: Text that reaches beyond the box that holds it, or the card.
CUT_OFF = """() => [...document.querySelectorAll("header *, main *")].filter((node) => {
    if (node.closest("svg") && node.tagName !== "text") return false;
    const [box, card] = [node, node.closest(".card") ?? document.body].map((one) => one.getBoundingClientRect());
    const spills = node.matches("th, td, b, small, p") && node.scrollWidth > node.clientWidth + 1;
    return box.width > 0 && (spills || box.right > card.right + 1 || box.left < card.left - 1);
}).map((node) => node.outerHTML.slice(0, 100))"""


async def assert_fits(page):
    for width in WIDTHS:
        await page.set_viewport_size({"width": width, "height": 800})
        for plot in await page.locator(".plot:has(svg)").all():
            await expect(plot.locator("svg")).to_have_attribute("width", str(await plot.evaluate("e => e.clientWidth")))
        assert await page.evaluate(CUT_OFF) == []
        assert await page.evaluate("document.documentElement.scrollWidth") <= width


def figure(within, name):
    return within.locator(".figure").filter(has_text=re.compile(f"^{name}")).locator("b").first


async def test_a_service_can_be_read_sorted_and_filtered_and_a_link_repeats_the_choice():
    async with served(*SERVICE) as web:
        for name, slowness in {"web-1": 1, "web-2": 5, "web-3": 1}.items():
            async with web.site(name) as site:
                serve_requests(site, slowness=slowness)
        async with opened(web.url) as page:
            await expect(page.locator("main h2")).to_have_text(
                ["Services", "Sites", "latency", "paths", "users", "Traffic"]
            )
            await expect(page.locator(".hosts tbody th")).to_have_text([f"web-{number}left" for number in (1, 2, 3)])
            await page.get_by_role("link", name="Show 50").click()
            await expect(page.locator(".labels tbody tr")).to_have_count(50)
            await assert_fits(page)
            await page.locator(".labels").get_by_role("link", name="p50").click()
            await expect(page.locator(".labels tbody th").first).to_have_text(ROUTES[-1])
            await page.get_by_role("link", name="500", exact=True).click()
            await expect(page.locator(".labels tbody tr")).to_have_count(1)
            await page.get_by_role("link", name="web-2").click()
            await expect(figure(page, "count")).to_have_text("104")
            await page.reload()
            await expect(page.locator(".chip")).to_have_text(["status: 500", "site: web-2"])
            await expect(figure(page, "count")).to_have_text("104")
            await page.go_back()
            await expect(figure(page, "count")).to_have_text("312")
            await page.locator(".chip").click()
            await expect(page.locator(".metric")).to_have_count(3)


async def test_the_first_screen_says_what_is_wrong_and_where_and_a_service_leads_to_its_versions():
    async with served(empty=True) as web, two_services(web.coordinator.url), opened(web.url) as page:
        await expect(page.locator(".remarks")).to_have_text(REMARKS)
        await assert_fits(page)
        for remark in await page.locator(".remarks").all():
            await expect(remark).to_be_in_viewport(ratio=1)
        await page.locator("#services").get_by_role("link", name="shop").first.click()
        await expect(page.locator(".labels thead th").first).to_have_text("version")


async def test_flights_are_drawn_at_both_widths_and_in_both_schemes():
    with gzip.open(FLIGHTS, "rt") as file:
        rows = list(itertools.islice(csv.DictReader(file), 20_000))
    async with served(tw.Count("events"), tw.Frequency("dest"), tw.Rank("dep_delay", unit="min")) as web:
        async with web.site("EWR") as site:
            site["events"].observe(weight=len(rows))
            site["dest"].observe_many([row["dest"] for row in rows])
            site["dep_delay"].observe_many([float(r["dep_delay"]) for r in rows if r["dep_delay"] not in ("", "NA")])
        async with opened(web.url) as page:
            top = [item for item, _ in web.coordinator["dest"].top(8)]
            await expect(page.locator(".items .name")).to_have_text(top)
            await expect(page.locator(".whisker")).to_have_count(8)
            await expect(page.locator("#sites tbody th")).to_have_text("EWRleft")
            await expect(page.locator("#traffic")).to_contain_text("estimated")
            await page.get_by_role("img", name="Distribution").locator("..").hover()
            await expect(page.locator(".readout")).to_contain_text(re.compile(r"p[68][05].* min"))
            await assert_fits(page)
            light = await page.evaluate("getComputedStyle(document.body).backgroundColor")
            await page.emulate_media(color_scheme="dark")
            await expect(page.locator("body")).not_to_have_css("background-color", light)


async def test_the_page_logs_in_follows_changes_and_keeps_a_lost_connection_in_sight():
    async with tw.serve([], "tcp://127.0.0.1:0", token="write", read_token="read") as coordinator:
        server = contextlib.AsyncExitStack()
        url = await server.enter_async_context(serve_http(coordinator, ":0"))
        options = {"http_credentials": {"username": "", "password": "read"}, "viewport": {"width": 360, "height": 400}}
        async with server, opened(url, **options) as page:
            await expect(page.locator("#welcome")).to_contain_text(f"TALLYWIRE_URL={coordinator.url}")
            count = figure(card(page, "jobs"), "count")
            async with tw.connect(coordinator.url, name="web-1", token="write") as site:
                site.track(tw.Count("jobs", method="exact")).observe(weight=1234)
                site.track(tw.Rank("waits")).observe(None)
                await expect(count).to_have_text("1,234")
                await expect(page.locator("#welcome")).to_be_hidden()
                await expect(page.locator(".problems")).to_contain_text("Not recorded in waits")
                await expect(card(page, "waits")).to_contain_text("No data yet")
                await expect(page.locator("#sites tbody tr:not(.gone) th")).to_have_text("web-1")
                await expect(card(page, "jobs").locator(".line")).to_have_attribute("points", re.compile(" "))
            await server.aclose()
            await page.locator("footer").scroll_into_view_if_needed()
            await expect(page.get_by_role("status")).to_contain_text("unreachable")
            await expect(page.get_by_role("status")).to_be_in_viewport(ratio=1)
            async with tw.connect(coordinator.url, name="web-1", token="write") as site:
                site["jobs"].observe()
            await server.enter_async_context(serve_http(coordinator, url.removeprefix("http://")))
            await expect(count).to_have_text("1,235")
            await expect(page.get_by_role("status")).to_have_text("Live")


async def test_an_exact_latency_has_no_range_and_a_single_pane_can_be_chosen():
    async with served(tw.Rank("latency", method="exact", unit="s", window="1d", time="at")) as web:
        async with web.site() as site:
            site["latency"].observe(0.01398059618, at=0)
            site["latency"].observe(2, at=86_400)
        async with opened(web.url) as page:
            await expect(figure(page, "p99")).to_have_text("2.00 s")
            await page.get_by_label("Period").select_option(label="1d from 1970-01-01 00:00:00 UTC")
            await expect(page.locator(".figure").filter(has_text="p99.9")).to_have_text("p99.914.0 ms")
            await assert_fits(page)
            await page.go_back()
            await expect(page.get_by_label("Period")).to_have_value("")


async def test_hostile_text_stays_text_and_extreme_data_keeps_the_layout():
    name, long = "<img src=x onerror=alert(1)>", "w" * 200
    metrics = [
        tw.Frequency(name, by=name, method="exact", description=name),
        tw.Frequency(long, by=long, unit=long),
        tw.Rank("r", method="exact", by="x"),
    ]
    async with served(*metrics) as web:
        async with web.site(name) as site:
            for weight, text in enumerate(reversed(HOSTILE), 1):
                site[name].observe(text, weight=weight, label=text)
            site[long].observe_many([long * 50, long], weights=[10**15] * 2, label=long)
            site["r"].observe_many([-1.7e308, 1e-300, 1.7e308], label="")
        async with opened(web.url) as page:
            seen = list(HOSTILE.values())[:8]
            await expect(card(page, name).locator(".items .name")).to_have_text(seen)
            await expect(card(page, name).locator("tbody a")).to_have_text(seen)
            await expect(page.locator("#sites tbody .name a")).to_have_text(name)
            await assert_fits(page)
            await card(page, name).locator("tbody a").nth(3).click()
            await expect(page.locator(".chip")).to_have_text(f"{name}: {seen[3]}")
            await expect(page.locator("main img, main script, nav img, nav script")).to_have_count(0)
