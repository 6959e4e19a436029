"""Tags: their limits, the ways to give them, and the ways to ask by them."""

import asyncio
import json

import pytest

import tallywire as tw
from tallywire import limits
from tests.support import command, eventually, run, serving
from tests.web.support import pick, scrape, served
from tests.world import Disk, World

LATENCY = tw.Rank("latency", over="5m", by="route")
SITES = {
    "a": ({"service": "shop", "version": "1.4", "zone": "east"}, 1.0, 10),
    "b": ({"service": "shop", "version": "1.5"}, 5.0, 20),
    "c": ({"service": "mail"}, 9.0, 40),
    "d": ({}, 20.0, 80),
}


async def record(url):
    for name, (tags, value, times) in SITES.items():
        async with tw.connect(url, name, tags=tags) as site:
            site.track(LATENCY).observe_many([value] * times, label="/")


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ("service=shop", "must map names to values"),
        ({"": "x"}, "a tag's name"),
        ({"two words": "x"}, "a tag's name"),
        ({"tallywire_own": "x"}, "a tag's name"),
        ({"n" * (limits.TAG_CHARS + 1): "x"}, "a tag's name"),
        ({"version": 1.4}, "an integer or printable text"),
        ({"version": None}, "an integer or printable text"),
        ({"version": "a\nb"}, "an integer or printable text"),
        ({"version": "\ud800"}, "an integer or printable text"),
        ({"version": "v" * (limits.TAG_CHARS + 1)}, "up to 100 characters"),
        ({f"t{number}": "x" for number in range(limits.TAGS + 1)}, "may have 8 tags"),
    ],
)
def test_a_wrong_tag_is_refused_with_its_cause(tags, cause):
    with pytest.raises(tw.ConfigError, match=cause):
        tw.Client("memory://nobody", wait=False, tags=tags)


async def test_the_largest_tags_reach_the_coordinator():
    tags = {f"t{number}".ljust(limits.TAG_CHARS, "x"): "😀" * limits.TAG_CHARS for number in range(limits.TAGS)}
    async with tw.serve([LATENCY], "tcp://127.0.0.1:0") as coordinator:
        async with tw.connect(coordinator.url, tags=tags) as site:
            site["latency"].observe(1, label="/")
        assert coordinator["latency"].where(**tags).count().value == 1


def test_given_tags_win_over_those_of_the_environment(monkeypatch):
    monkeypatch.setenv("TALLYWIRE_TAGS", "service=shop, version=1.4,zone=east")
    with tw.Client("memory://nobody", wait=False, tags={"version": 2, "zone": ""}) as client:
        assert dict(client.tags) == {"service": "shop", "version": "2"}
    monkeypatch.setenv("TALLYWIRE_TAGS", "shop")
    with pytest.raises(tw.ConfigError, match="TALLYWIRE_TAGS takes NAME=VALUE"):
        tw.Client("memory://nobody", wait=False)


@pytest.mark.parametrize("middleware", [tw.ASGIMiddleware, tw.WSGIMiddleware])
def test_middleware_sets_the_service(middleware, monkeypatch):
    monkeypatch.setenv("TALLYWIRE_URL", "memory://nobody")
    with middleware(None, service="shop").client as client:
        assert dict(client.tags) == {"service": "shop"}
        with pytest.raises(tw.ConfigError, match="give the client tags"):
            middleware(None, client, service="mail")


async def test_tags_narrow_answers_here_and_remotely():
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator, tw.AsyncRemote(coordinator.url) as remote:
        await record(coordinator.url)
        await eventually(lambda: "latency" in remote)
        for where, count in [
            ({}, 150),
            ({"service": "shop"}, 30),
            ({"service": "shop", "version": "1.5", "route": "/"}, 20),
            ({"zone": "east"}, 10),
            ({"service": ""}, 80),
            ({"service": "unborn"}, 0),
        ]:
            assert coordinator["latency"].where(**where).count() == (count, count, count)
            assert await remote["latency"].where(**where).count() == (count, count, count)
        mail = coordinator["latency"].where(service="mail")
        assert mail.quantile(0.5).value == pytest.approx(9, rel=0.01) and mail.labels() == ["/"]
        assert mail.site("c").count().value == 40 and mail.site("a").count().value == 0
        with pytest.raises(tw.InvalidValue, match="servise"):
            coordinator["latency"].where(servise="shop")


def test_a_label_wins_over_a_tag_of_its_name():
    world = World([tw.Count("c", over="5m", by="service")])
    world.site("a", tags={"service": "proxy"}).record("c", [None] * 3, service="shop")
    world.settle()
    assert [world["c"].where(service=name).count().value for name in ("shop", "proxy")] == [3, 0]


def test_tags_survive_a_restart_of_the_coordinator_without_their_site():
    world = World([LATENCY], disk=Disk())
    node = world.site("a", tags={"zone": "east"})
    node.record("latency", [1.0] * 7, route="/")
    world.leave(node)
    for _ in range(2):  # from the journal, and then from a snapshot
        world.boot()
        assert world["latency"].where(zone="east").count() == (7, 7, 7)


def test_a_site_that_resumes_with_other_tags_takes_its_window_along():
    world = World([LATENCY])
    node = world.site("a", disk=Disk(), tags={"version": 1})
    node.record("latency", [1.0] * 7, route="/")
    world.settle(confirm=True)
    world.cut(node)
    node.tags = {"version": 2}
    node.boot()
    world.settle()
    assert [world["latency"].where(version=version).count().value for version in (1, 2)] == [0, 7]


async def test_a_rule_takes_tags_and_may_be_started_before_its_service():
    alerts = tw.Alerts(["latency{service=mail}.p50 > 8", "latency{service=shop}.p50 > 8"])
    async with tw.serve([LATENCY], "tcp://127.0.0.1:0") as coordinator:
        assert not [alert for alert in alerts.check(coordinator) if alert.state == "firing"]
        await record(coordinator.url)
        alerts.check(coordinator)
    assert list(alerts.verdicts.values()) == [True, False]


async def test_the_query_command_takes_tags(capsys):
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator:
        await record(coordinator.url)
        flags = "--connect", coordinator.url, "--where", "service=shop", "--where", "zone=east", "--json"
        assert json.loads(await command(capsys, "query", *flags))["metrics"]["latency"]["count"]["value"] == 10


def test_the_site_command_takes_tags(tmp_path):
    (tmp_path / "in.csv").write_text("route,latency\n/,1\n/,2\n")
    with serving([LATENCY]) as coordinator:
        flags = "site", tmp_path / "in.csv", "--connect", coordinator.url, "--tag"
        assert "--tag takes NAME=VALUE" in run(*flags, "shop").stderr
        assert run(*flags, "service=shop").returncode == 0
        assert coordinator["latency"].where(service="shop").count().value == 2


async def test_http_takes_tags_and_prometheus_gets_them_as_labels():
    async with served(LATENCY) as web:
        await record(web.coordinator.url)
        answer, samples = await asyncio.gather(
            web.client.get("/api/count?metric=latency&where.service=shop&where.version=1.4"), scrape(web)
        )
    assert answer.json()["answer"]["value"] == 10
    assert pick(samples, "latency_count", "version", service="shop") == {"1.4": 10, "1.5": 20}
    assert sum(sample.value for sample in samples if sample.name == "latency_count") == 150
