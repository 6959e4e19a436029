"""Prometheus's own programs, on loopback, with the queries and the rules of the manual."""

import asyncio
import contextlib
import json
import re
import shutil
import statistics
import subprocess
import time

import httpx
import numpy as np
import pytest

import tallywire as tw

from ..outputs.support import HOSTILE
from ..support import METHODS, ROOT, free_url, port_of
from .support import client_for, served

pytestmark = pytest.mark.slow

MANUAL = (ROOT / "docs" / "prometheus.md").read_text()
RATE = 1000
RANGE = 30  # seconds, in place of the manual's minute


def program(name):
    return shutil.which(name) or pytest.fail(f"no {name} on PATH; Debian and Homebrew have it in `prometheus`")


async def test_promtool_finds_nothing_to_object_to():
    names = ["x.y", "x_y", "x_y_total", "x_y_count", "5xx", "東京", "camelCase", "x:y", "up", "tallywire_sites"]
    labels = ("quantile", "le", "__name__", "x.y", "x_y", "item", "camelCase")
    kinds = [tw.Count, tw.Frequency, tw.Rank, tw.Distinct]
    for turn in range(len(kinds)):
        metrics = [
            kinds[(turn + place) % len(kinds)](name, over="1d", by=labels, max_labels=1, description=name)
            for place, name in enumerate([*names, *list(HOSTILE)[:-1]])  # the last has the word "b", a unit to promtool
        ]
        plain = [tw.Rank(method, method=method, unit="ms", window=[None, "1d"][turn % 2]) for method in METHODS]
        async with served(*metrics, *plain) as web:
            async with web.site() as site:
                for text in list(HOSTILE)[:3]:
                    for metric in metrics:
                        element = {"count": (), "rank": (1.5,)}.get(metric.kind, (text,))
                        site[metric.name].observe(*element, label=(text,) * len(labels))
                site.reject('say "hi"', "a cause", 1)
            scraped = (await web.client.get("/metrics")).content
        done = subprocess.run([program("promtool"), "check", "metrics"], input=scraped, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()


@contextlib.asynccontextmanager
async def prometheus(target, directory):
    """By default it would listen on every interface."""
    (rules,) = re.findall(r"```yaml\n(groups:.*?)```", MANUAL, re.DOTALL)
    (directory / "rules.yml").write_text(rules)
    configuration = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yml"],
        "scrape_configs": [{"job_name": "tallywire", "static_configs": [{"targets": [target]}]}],
    }
    (directory / "prometheus.yml").write_text(json.dumps(configuration))
    address = f"127.0.0.1:{port_of(free_url())}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    with subprocess.Popen([program("prometheus"), *flags, "--log.level=error"], cwd=directory) as process:
        try:
            async with client_for(f"http://{address}") as client:
                yield client
        finally:
            process.kill()


async def ask(client, query, **more):
    with contextlib.suppress(httpx.TransportError):  # it is still starting
        response = await client.get("/api/v1/query", params={"query": query, **more})
        if response.status_code != 503:
            return response.json()["data"]["result"]
    return []


async def until_answered(client, query):
    while not (answer := await ask(client, query)):
        await asyncio.sleep(0.5)
    return answer


async def serve_requests(sites, slow_share):
    """By the clock, so a busy machine makes up for what it missed. One request in ten fails."""
    started, made = time.time(), 0
    while True:
        due = int((time.time() - started) * RATE)
        numbers = np.arange(made, due)
        made = due
        seconds = np.where(numbers * 389 % 1000 < 1000 * slow_share[0], 2.0, 0.02)
        for place, site in enumerate(sites):
            ours = numbers % 3 % len(sites) == place
            site["latency"].observe_many(seconds[ours & (numbers % 10 != 0)], label=("/", 200))
            site["latency"].observe_many(seconds[ours & (numbers % 10 == 0)], label=("/", 500))
            site["requests"].observe(weight=int(ours.sum()))
        await asyncio.sleep(0.05)


async def test_rates_are_within_three_percent_and_the_alert_fires_only_when_requests_turn_slow(tmp_path):
    metrics = [tw.Rank("latency", over=20, by=("route", "status"), unit="s"), tw.Count("requests", over=20)]
    by_route, failing, mean, p99 = (
        query.replace("[2m]", f"[{RANGE}s]") for query in re.findall(r"```promql\n(.*?)```", MANUAL, re.DOTALL)
    )
    slow_share = [0.0]
    async with (
        served(*metrics) as web,
        web.site("a") as one,
        web.site("b") as other,
        prometheus(web.url.removeprefix("http://"), tmp_path) as client,
    ):
        load = asyncio.create_task(serve_requests([one, other], slow_share))
        try:
            await until_answered(client, f"latency_seconds_count offset {RANGE + 5}s")
            truths = {by_route: RATE, f"rate(requests_total[{RANGE}s])": RATE, failing: 0.1, mean: 0.02, p99: 0.02}
            for query, truth in truths.items():
                answers = [await ask(client, query, time=time.time() - ago) for ago in range(5)]
                found = statistics.median(float(answer[0]["value"][1]) for answer in answers)
                assert found == pytest.approx(truth, rel=0.03), query
            assert await ask(client, 'max_over_time(ALERTS{alertname="SlowRequests"}[5m])') == []
            slow_share[0] = 0.013
            await until_answered(client, 'ALERTS{alertname="SlowRequests", alertstate="firing"}')
            one.reject("latency", "a cause", 1)
            await until_answered(client, 'ALERTS{alertname="NotCounted", alertstate="firing"}')
        finally:
            load.cancel()
