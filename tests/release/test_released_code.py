"""The released programs themselves, against today's coordinator with metrics that the oldest cannot understand."""

import asyncio
import json
import subprocess
import sys

import pytest

import tallywire as tw

from . import released, workload

pytestmark = pytest.mark.slow

_CLIENT = """
import sys
import tallywire as tw
from tests.release import released, workload

release = released.BY_COMMIT[sys.argv[2]]

with tw.Client(sys.argv[1], "south") as client:
    for metric in workload.declared(release):
        client.track(metric)
    for turn in range(workload.TURNS):
        workload.record(client, workload.rows_of("south", turn), workload.metrics_of(release))
        assert client.flush(60)
    assert client.dropped == 0
"""

_REMOTE = """
import asyncio
import sys
import tallywire as tw
from tests.release import released, workload

release = released.BY_COMMIT[sys.argv[2]]

async def first_change():
    async with tw.AsyncRemote(sys.argv[1]) as remote:
        changes = remote.changes("exact count")
        count = await (await anext(changes)).count()
        await changes.aclose()
        return count.value

rows = workload.rows_until(workload.TURNS)
with tw.Remote(sys.argv[1]) as remote:
    assert workload.misses(remote, rows, workload.configured(release), seeded=False) == {}
    assert remote.sites["north"] == remote.sites["south"] == "left" and remote.traffic.bytes > 0
assert asyncio.run(first_change()) == len(rows)
"""

_MIDDLEWARE = """
import asyncio
import sys
import httpx
import tallywire as tw

def wsgi(environ, start_response):
    start_response("200 OK", [])
    return [b"ok"]

async def asgi(scope, receive, send):
    await send({"type": "http.response.start", "status": 503, "headers": []})
    await send({"type": "http.response.body", "body": b""})

async def call(app):
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as http:
        await http.get("/down")

with tw.Client(sys.argv[1], "web") as client:
    transport = httpx.WSGITransport(tw.WSGIMiddleware(wsgi, client))
    with httpx.Client(transport=transport, base_url="http://127.0.0.1") as http:
        for _ in range(3):
            http.get("/up")
    asyncio.run(call(tw.ASGIMiddleware(asgi, client)))
    assert client.flush(60) and not client.problems
"""

_OPERATOR = """
import asyncio
import sys
import tallywire as tw

async def follow():
    async with tw.AsyncRemote(sys.argv[1]) as remote:
        updates = remote.updates("paths")
        assert await anext(updates) == ["paths"]
        await remote.reset("paths")
        assert await anext(updates) == ["paths"]
        await updates.aclose()
        assert (await remote["paths"].count()).value == 0

with tw.Remote(sys.argv[1]) as remote:
    assert remote["latency"].where(status=200).site("web").count().value == 3
    assert [item for item, _ in remote["paths"].top(2)] == ["/up", "/down"]
    assert round(remote["unique_clients"].distinct().value) == 1
    assert remote.report(metrics=["latency"], by_site=True)["metrics"]["latency"]["rate"]["value"] > 0
    remote.remove("clients")
    assert "clients" not in remote
asyncio.run(follow())
"""


@pytest.fixture
def released_python(release, tmp_path):
    if not release.extract(tmp_path):
        pytest.skip(f"this checkout lacks the commit {release}")

    async def run(*arguments):
        options = released.process_options(tmp_path) | {"capture_output": True, "text": True, "timeout": 120}
        done = await asyncio.to_thread(subprocess.run, [sys.executable, *arguments], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


async def test_released_sites_and_query_clients_are_served_beside_new_metrics(release, released_python, tmp_path):
    assert (await released_python("-c", "import tallywire; print(tallywire.__file__)")).startswith(str(tmp_path))
    known = workload.configured(release)
    # The new metrics stand between the old ones, so that a metric's number differs between wire formats.
    metrics = [
        tw.Rank("latency", over="1h", unit="s", column="value"),
        *known[:7],
        tw.Distinct("users", over="1h", column="item"),
        tw.Count("requests", method="exact", by=("route", "item"), column="at"),
        *known[7:],
    ]
    (tmp_path / "rows.csv").write_text(workload.as_csv(workload.rows_until(workload.TURNS, ["north"])))
    async with tw.serve(metrics, "tcp://127.0.0.1:0", 3) as coordinator, tw.connect(coordinator.url, "new") as site:
        site["latency"].observe(0.25)
        site["users"].observe("u-17")
        site["requests"].observe(label=("/", 200))
        site.track(tw.Frequency("declared", over="1h")).observe("/")
        await site.flush()
        flags = ["--connect", coordinator.url, "--name", "north", "--state", "north"]
        await released_python("-m", "tallywire", "site", "rows.csv", *flags)
        await released_python("-c", _CLIENT, coordinator.url, release.commit)
        assert workload.misses(coordinator, workload.rows_until(workload.TURNS), known, seeded=False) == {}
        rows = workload.rows_until(workload.TURNS, ["south"])
        assert workload.misses(coordinator, rows, workload.declared(release), seeded=False) == {}
        await released_python("-c", _REMOTE, coordinator.url, release.commit)
        assert "exact rank split" in await released_python("-m", "tallywire", "query", "--connect", coordinator.url)
        report = json.loads(await released_python("-m", "tallywire", "query", "--connect", coordinator.url, "--json"))
        assert {metric.name for metric in known} <= report["metrics"].keys()
        fed_by_north = len(workload.rows_until(workload.TURNS, ["north"])) if release.wire >= 2 else 0
        assert coordinator["requests"].count().value == 1 + fed_by_north


@pytest.mark.parametrize("release", [it for it in released.RELEASES if it.wire >= 2], ids=str)
async def test_the_released_middleware_alerts_and_commands_need_no_configured_metric(released_python):
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator:

        async def printed(*arguments):
            flags = ["--connect", coordinator.url, "--json"]
            return json.loads(await released_python("-m", "tallywire", *arguments, *flags))

        await released_python("-c", _MIDDLEWARE, coordinator.url)
        assert coordinator["latency"].count().value == 4
        assert (await printed("alert", "latency{status=503}.count > 0", "--once"))["state"] == "firing"
        assert (await printed("query", "--where", "status=200"))["metrics"]["latency"]["count"]["value"] == 3
        await released_python("-c", _OPERATOR, coordinator.url)
        assert {it["name"] for it in (await printed("metrics"))["metrics"]} == {"latency", "paths", "unique_clients"}
        assert await printed("sites", "--forget", "web") == {"sites": {}}


_BEYOND_TODAYS_LIMITS = """
import asyncio
import os
import tallywire as tw

async def main():
    async with tw.serve(url="tcp://127.0.0.1:0", state="state") as coordinator:
        async with tw.connect(coordinator.url, "hoarder") as site:
            site.track(tw.Rank("huge", 1e-4, precision=1e-4, over="360h", panes=360)).observe(5)
            for number in range(999):
                site.track(tw.Count(f"c{number}")).observe()
        async with tw.connect(coordinator.url, "late") as site:
            site.track(tw.Count("refused")).observe()
            await site.flush()
            site.track(tw.Count("c0")).observe()
            await site.flush()
            assert "refused" not in coordinator
            os._exit(0)

asyncio.run(main())
"""


@pytest.mark.parametrize("release", [it for it in released.RELEASES if it.wire == 2], ids=str)
async def test_a_released_journal_is_replayed_under_the_limits_of_its_release(released_python, tmp_path):
    await released_python("-c", _BEYOND_TODAYS_LIMITS)
    for _ in range(2):
        async with tw.serve(url="tcp://127.0.0.1:0", state=tmp_path / "state") as coordinator:
            assert len(coordinator.metrics) == 1000 and "refused" not in coordinator
            assert coordinator["huge"].count().value == 1 and coordinator["c0"].count().value == 2
