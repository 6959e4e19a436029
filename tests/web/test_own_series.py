"""Each metric under its own name, as Prometheus's users know it."""

import itertools
from types import SimpleNamespace

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.protocols.replicated import Totals
from tallywire.web.prometheus import Counters, series_names

from ..support import METHODS, eventually
from .support import pick, scrape, served


async def test_a_sliding_rank_is_a_summary_in_seconds_with_its_own_labels_and_help():
    metric = tw.Rank("latency", over="1d", by=("route", "status"), unit="ms", description="Time\nto answer")
    async with served(metric) as web:
        async with web.site() as site:
            site["latency"].observe_many([20.0] * 99 + [2000.0], label=("/a", 200))
            site["latency"].observe(5.0, label=("/b", 500))
        samples = await scrape(web)
        text = (await web.client.get("/metrics")).text
    assert "# HELP latency_seconds Time\\nto answer\n# TYPE latency_seconds summary\n" in text
    quantiles = pick(samples, "latency_seconds", "quantile", route="/a", status="200")
    assert quantiles == pytest.approx({"0.5": 0.02, "0.9": 0.02, "0.99": 0.02, "0.999": 2}, rel=0.011)
    assert pick(samples, "latency_seconds_count", "status") == {"200": 100, "500": 1}
    assert pick(samples, "latency_seconds_sum", "route") == pytest.approx({"/a": 3.98, "/b": 0.005}, rel=0.01)
    assert {*next(sample.labels for sample in samples if sample.name == "latency_seconds_count")} == {"route", "status"}


async def test_items_distinct_counts_and_the_overflow_have_series_that_add_up():
    metrics = [tw.Frequency("paths"), tw.Distinct("users", over="1d"), tw.Count("jobs", by="queue", max_labels=1)]
    async with served(*metrics, tw.Count("sent", window="1d", unit="kB", method="exact")) as web:
        for queue in "ab":
            async with web.site(queue) as site:
                site["jobs"].observe(label=queue)
                site["paths"].observe("/")
                site["users"].observe_many(["x", "y", "z"])
                site["sent"].observe()
        samples = await scrape(web)
    assert pick(samples, "paths_top", "item") == {"/": 2}
    assert pick(samples, "paths_total", None) == {None: 2}
    assert pick(samples, "users_distinct", None) == pytest.approx({None: 3}, abs=0.1)
    assert pick(samples, "tallywire_distinct", "bound").keys() == {"value", "low", "high"}
    assert pick(samples, "jobs_total", "tallywire_overflow") == {None: 1, "true": 1}
    assert pick(samples, "sent_bytes_elements", None) == {None: 2000}


@pytest.mark.parametrize("method", ["mirror", "exact"])
async def test_count_and_sum_stay_when_the_window_empties(method):
    async with served(tw.Rank("r", over=1, method=method)) as web, web.site() as site:
        while not web.coordinator["r"].count().value:  # on a busy machine the first may come too late
            site["r"].observe(2.0)
            await site.flush()
        before = await scrape(web)
        await eventually(lambda: not web.coordinator["r"].count().high)
        after = await scrape(web)
    assert pick(after, "r_count", None)[None] >= pick(before, "r_count", None)[None] >= 1
    assert pick(after, "r_sum", None)[None] == pytest.approx(2 * pick(after, "r_count", None)[None], rel=0.01)


@pytest.mark.parametrize("method", [*METHODS, "mirror"])
async def test_a_counter_never_falls_and_stays_within_the_bounds_until_it_is_reset(method):
    async with served(tw.Count("c", 0.2, method=method)) as web, web.site() as site:
        seen = []
        for _ in range(40):
            site["c"].observe(weight=500)
            await site.flush()
            seen.append(pick(await scrape(web), "c_total", None)[None])
        assert seen == sorted(seen)
        assert seen[-1] == pytest.approx(20_000, rel=0.4)
        await web.coordinator.reset("c")
        assert pick(await scrape(web), "c_total", None) == {None: 0}


@pytest.mark.parametrize(("has_negatives", "sums"), [(False, [10, 10, 12]), (True, [10, 9, 12])])
def test_a_counter_waits_for_an_estimate_that_fell(has_negatives, sums):
    estimates = iter([Totals(100, 10), Totals(40, 9), Totals(101, 12)])
    counters = Counters(SimpleNamespace(totals=lambda _: {None: next(estimates)}, stamp=lambda _: (0, 0, 0)))
    served_totals = [counters.of(tw.Rank("r"), has_negatives=has_negatives)[None] for _ in sums]
    assert served_totals == list(zip([100, 100, 101], sums, strict=True))


@pytest.mark.parametrize(
    ("metric", "stem", "is_marked"),
    [
        (tw.Count("requests"), "requests", False),
        (tw.Count("requests_total"), "requests", True),
        (tw.Count("sent_total", unit="B"), "sent_bytes", True),
        (tw.Rank("latency", unit="s"), "latency_seconds", False),
        (tw.Rank("latency_seconds", unit="s"), "latency_seconds", True),
        (tw.Rank("latency_ms", unit="ms"), "latency_seconds", True),
        (tw.Rank("myApp.db-time"), "my_app_db_time", True),
        (tw.Rank("batch", unit="rows"), "batch_rows", True),
        (tw.Rank("retry_count"), "retry_count_values", True),
        (tw.Rank("up"), "metric_up", True),
        (tw.Count("5xx"), "metric_5xx", True),
        (tw.Count("tallywire_dropped"), "metric_tallywire_dropped", True),
        (tw.Count("Zürich"), "zurich", True),
        (tw.Count("東京"), "metric", True),
    ],
)
def test_the_rule_for_names(metric, stem, is_marked):
    names = series_names(metric, is_summary=metric.kind == "rank")
    assert (names.stem, names.identity) == (stem, {"tallywire_metric": metric.name} if is_marked else {})


def test_the_rule_for_labels_does_not_depend_on_their_order():
    expected = {"a.b": "a_b_2", "a_b": "a_b", "quantile": "label_quantile", "__name__": "name", "9": "label_9"}
    for by in itertools.permutations(expected):
        assert dict(zip(by, series_names(tw.Count("c", by=by), is_summary=False).labels, strict=True)) == expected


def test_no_two_metrics_share_a_series_and_no_name_has_two_types():
    words = ["", "a", "A", ".", "_total", "_count", "_top", "_values", "_seconds", "tallywire", "metric_"]
    owners, types = {}, {}
    for name in set(map("".join, itertools.product(words, repeat=3))) - {""}:
        for kind, unit in itertools.product([tw.Count, tw.Rank], [None, "s", "count"]):
            names = series_names(kind(name, unit=unit), is_summary=kind is tw.Rank)
            endings = {"_elements": "gauge", "_top": "gauge", "_distinct": "gauge", "_total": "counter"}
            if kind is tw.Rank:
                endings = {"_elements": "gauge"} | dict.fromkeys(("", "_count", "_sum"), f"summary {names.stem}")
            for ending, family in endings.items():
                series = names.stem + ending
                assert types.setdefault(series, family) == family
                assert owners.setdefault((series, *names.identity.values()), name) == name
                assert not series.startswith("tallywire_")


async def test_a_series_keeps_its_name_while_a_colliding_metric_comes_and_goes():
    async with served(tw.Count("a.b")) as web:
        alone = pick(await scrape(web), "a_b_total", "tallywire_metric")
        await web.coordinator.configure([tw.Count("a_b")])
        together = pick(await scrape(web), "a_b_total", "tallywire_metric")
        await web.coordinator.remove("a.b")
        assert [alone, together, pick(await scrape(web), "a_b_total", "tallywire_metric")] == [
            {"a.b": 0},
            {"a.b": 0, None: 0},
            {None: 0},
        ]


async def test_conflicts_and_problems_can_be_monitored_even_without_metrics():
    async with served(empty=True) as web:
        assert pick(await scrape(web), "tallywire_problems_total", None) == {None: 0}
        await web.coordinator.configure([tw.Count("jobs")])
        async with web.site() as site:
            site.track(tw.Rank("jobs")).observe(1.0)
            site.reject("paths", "a cause", 3)
            await site.flush()
            samples = await scrape(web)
    assert pick(samples, "tallywire_conflicts", "metric") == {"jobs": 1}
    assert pick(samples, "tallywire_problem_causes_total", "cause", metric="paths") == {"a cause": 3}
    assert pick(samples, "tallywire_problems_total", None)[None] >= 3


async def test_too_large_a_scrape_is_refused_and_can_be_split(monkeypatch):
    monkeypatch.setattr(limits, "SERIES", 100)
    async with served(tw.Frequency("f"), tw.Count("c")) as web:
        refusal = await web.client.get("/metrics")
        assert refusal.status_code == 400
        assert "ask for fewer with metric=" in refusal.json()["error"]
        assert pick(await scrape(web, "?metric=c"), "tallywire_elements", "metric") == {"c": 0}


@pytest.mark.parametrize(("accepted", "encoding"), [("gzip, br", "gzip"), ("identity", None), ("gzip;q=0", None)])
async def test_a_scrape_is_compressed_if_the_client_takes_that(accepted, encoding):
    async with served() as web:
        response = await web.client.get("/metrics", headers={"Accept-Encoding": accepted})
    assert response.headers.get("content-encoding") == encoding
    assert "events_total 0.0\n" in response.text
