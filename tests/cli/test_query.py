"""`tallywire query`."""

import contextlib
import json

import pytest

import tallywire as tw
from tests.support import (
    PATIENCE_SECONDS,
    command,
    coordinator,
    report_of,
    run,
    started,
)

pytestmark = pytest.mark.timeout(5 * PATIENCE_SECONDS)

PATIENT = "--timeout", PATIENCE_SECONDS


async def test_query_narrows_and_names_a_misspelt_label(capsys, monkeypatch):
    metrics = tw.Rank("took", over="1d", by=("route", "status")), tw.Count("hits", method="exact", by="route")
    async with tw.serve(metrics, "tcp://127.0.0.1:0") as coordinator:
        monkeypatch.setenv("TALLYWIRE_URL", coordinator.url)
        async with tw.connect(coordinator.url, "web") as site:
            for route, status in [("/search", 200), ("/search", 200), ("/cart", 500)]:
                site["took"].observe(1.0, label=(route, status))
                site["hits"].observe(label=route)

        async def counts(*flags):
            found = json.loads(await command(capsys, "query", "--json", *flags))["metrics"]
            return {name: metric["count"]["value"] for name, metric in found.items()}

        assert await counts("--where", "route=/search") == {"took": 2, "hits": 2}
        assert await counts("--label", "/cart") == {"hits": 1}
        assert await counts("--where", "route=/search", "--where", "status=500") == {"took": 0}
        assert await counts("--site", "web", "--ask", "rate", "--rank", 5) == {"took": 3}
        assert await counts("--where", "status=~5..", "--rank", 5) == {"took": 1}
        assert await counts("--where", 'route!~"/c.*"', "--where", "route!=/x") == {"took": 2, "hits": 2}
        for flags, cause in [
            (("--where", "status=5xx"), 'write status=~"5.."'),
            (("--where", "route=~(?=a)"), "look-ahead"),
            (("--where", "route=/a", "--where", "route=/b"), "twice"),
            (("--label", "/serch"), "no route '/serch'; the nearest known one is '/search'"),
            (("--where", "status=501"), "no status '501'; the nearest known one is '500'"),
            (("--where", "rout=/cart"), "no label 'rout'"),
            (("--where", "route"), "NAME=VALUE"),
            (("--pane", "yesterday"), "must be a time"),
            (("--ask", "mode"), "no query 'mode'"),
            (("--ask", "distinct"), "none of these metrics has distinct"),
            (("--ask", "rank"), "needs an argument"),
        ]:
            with pytest.raises(tw.TallywireError, match=cause):
                await counts(*flags)


@pytest.mark.slow
def test_three_airports_report_to_one_coordinator(tmp_path, flights, assert_within_eps):
    with coordinator("--sites", 3, "--top", "dest", "--quantiles", "dep_delay", "--delta", 1e-6) as server:
        with contextlib.ExitStack() as stack:
            sites = []
            for airport in ("EWR", "JFK", "LGA"):
                rows = "".join(f"{row['dest']},{row['dep_delay']}\n" for row in flights if row["origin"] == airport)
                (tmp_path / airport).write_text("dest,dep_delay\n" + rows)
                command = "site", tmp_path / airport, "--connect", server.url, "--name", airport, *PATIENT
                sites.append(stack.enter_context(started(*command)))
            assert [site.wait() for site in sites] == [0, 0, 0]
            assert "missing value" in sites[0].stderr.read()
        assert_within_eps(report_of("query", "--connect", server.url)["metrics"])
        flags = "--item", "ORD", "--heavy-hitters", 0.05, "--rank", 0, "--quantile", 0.25, "--top", 2
        dest, delay = list(report_of("query", "--connect", server.url, *flags)["metrics"].values())[1:]
        assert dest["frequencies"][0]["low"] <= 17_283 <= dest["frequencies"][0]["high"] and len(dest["top"]) == 2
        assert {"ORD", "ATL"} <= {row["item"] for row in dest["heavy_hitters"]["0.05"]}
        assert delay["ranks"]["0"]["low"] <= 183_575 <= delay["ranks"]["0"]["high"]
        assert list(delay["quantiles"]) == ["0.25"]
        assert "ORD" in run("query", "--connect", server.url, *flags).stdout
