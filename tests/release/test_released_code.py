"""The released programs themselves, against today's coordinator with metrics that they cannot understand."""

import asyncio
import json
import subprocess
import sys

import pytest

import tallywire as tw

from . import released, workload
from .workload import METRICS

pytestmark = pytest.mark.slow

_CLIENT = """
import sys
import tallywire as tw
from tests.release import workload

with tw.Client(sys.argv[1], "south") as client:
    for turn in range(workload.TURNS):
        workload.record(client, workload.rows_of("south", turn))
        assert client.flush(60)
    assert client.dropped == 0
"""

_REMOTE = """
import asyncio
import sys
import tallywire as tw
from tests.release import workload

async def first_change():
    async with tw.AsyncRemote(sys.argv[1]) as remote:
        changes = remote.changes("exact count")
        count = await (await anext(changes)).count()
        await changes.aclose()
        return count.value

rows = workload.rows_until(workload.TURNS)
with tw.Remote(sys.argv[1]) as remote:
    assert workload.misses(remote, rows, seeded=False) == {}
    assert remote.sites["north"] == remote.sites["south"] == "left" and remote.traffic.bytes > 0
assert asyncio.run(first_change()) == len(rows)
"""


@pytest.fixture
def released_python(tmp_path):
    if not released.extract(tmp_path):
        pytest.skip(f"this checkout lacks the commit {released.COMMIT}")

    async def run(*arguments):
        options = released.process_options(tmp_path) | {"capture_output": True, "text": True, "timeout": 120}
        done = await asyncio.to_thread(subprocess.run, [sys.executable, *arguments], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


async def test_released_sites_and_query_clients_are_served_beside_new_metrics(released_python, tmp_path):
    assert (await released_python("-c", "import tallywire; print(tallywire.__file__)")).startswith(str(tmp_path))
    # The new metrics stand between the old ones, so that a metric's number differs between the two releases.
    metrics = [
        tw.Rank("latency", over="1h", unit="s"),
        *METRICS[:7],
        tw.Distinct("users", over="1h"),
        tw.Count("requests", method="exact", by=("route", "status")),
        *METRICS[7:],
    ]
    (tmp_path / "rows.csv").write_text(workload.as_csv(workload.rows_until(workload.TURNS, ["north"])))
    async with tw.serve(metrics, "tcp://127.0.0.1:0", 3) as coordinator, tw.connect(coordinator.url, "new") as site:
        site["latency"].observe(0.25)
        site["users"].observe("u-17")
        site["requests"].observe(label=("/", 200))
        site.track(tw.Frequency("declared", over="1h")).observe("/")
        await site.flush()
        await released_python("-m", "tallywire", "site", "rows.csv", "--connect", coordinator.url, "--name", "north")
        await released_python("-c", _CLIENT, coordinator.url)
        assert workload.misses(coordinator, workload.rows_until(workload.TURNS), seeded=False) == {}
        await released_python("-c", _REMOTE, coordinator.url)
        assert "exact rank split" in await released_python("-m", "tallywire", "query", "--connect", coordinator.url)
        report = json.loads(await released_python("-m", "tallywire", "query", "--connect", coordinator.url, "--json"))
        assert {metric.name for metric in METRICS} <= report["metrics"].keys()
        assert coordinator["requests"].count().value == 1
