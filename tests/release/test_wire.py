"""Today's coordinator serves the bytes that released sites and query clients sent."""

import asyncio
from contextlib import asynccontextmanager

import msgpack
import pytest

import tallywire as tw

from . import workload
from .peer import (
    DECLARE,
    QUERY,
    REFUSAL,
    REPORT,
    STAMP,
    Peer,
    before_goodbyes,
    bundle,
    decode,
    interview,
    parts_of,
    replay,
)
from .released import RELEASES
from .reports import assert_covers

#: What may differ in a report: the cost of the links, and what goes by the clock. `last` is when a problem was seen.
_FREE = ("traffic", "rate", "last")

in_format_1 = pytest.mark.parametrize("release", [it for it in RELEASES if it.wire == 1], ids=str)
since_format_2 = pytest.mark.parametrize("release", [it for it in RELEASES if it.wire >= 2], ids=str)


@pytest.fixture
def sample(release):
    return release.load("wire.xz")


def serving(release, **options):
    return tw.serve(workload.configured(release), "tcp://127.0.0.1:0", 2, seed=1, **options)


@asynccontextmanager
async def connected(coordinator):
    peer = await Peer.open(coordinator.url)
    try:
        yield peer
    finally:
        await peer.close()


def site_hello(release, **fields):
    usual = {"role": "site", "name": "west", "incarnation": b"first"}
    return msgpack.packb(("tallywire", release.wire, usual | fields))


def request(*fields):
    return msgpack.packb((QUERY, *fields))


def assert_same_result(release, operation, now, before):
    """The released client unpacks each of these tuples, so none may gain a field."""
    value, wide, *notes = now
    assert (type(wide), *notes) == (bool, *before[2:])
    if operation == "labels" or before[0] is None:
        assert value == before[0]
    elif operation == "rate":  # it falls as the recording ages
        estimate, low, high = value
        assert 0 < low <= estimate <= high
    elif release.same_bounds:
        assert_covers(now, before, path=operation)
    else:
        rows, rows_before = (value, before[0]) if operation in ("top", "heavy_hitters") else ([value], [before[0]])
        assert [row[:-2] for row in rows] == [pytest.approx(row[:-2]) for row in rows_before]
        assert all(row[-2] <= row[-3] <= row[-1] for row in rows)


def assert_same_reply(release, asked, now, before):
    if asked[1] == "query":
        assert_same_result(release, asked[5 if release.wire == 1 else 3], now, before)
    elif asked[1] == "report":
        assert_covers(now, before, _FREE if release.same_bounds else (*_FREE, "low", "high"))
    elif asked[1] == "traffic":
        assert tuple(map(type, now)) == (int, int, int) and min(now) > 0
    else:  # a definition with a further option would be refused
        assert now == before, asked


async def test_released_sites_are_told_the_same_and_give_the_same_answers(release, sample):
    metrics = workload.metrics_of(release)
    async with serving(release) as coordinator:
        told = await replay(coordinator.url, sample["conversation"])
        answers = workload.answers_of(coordinator, metrics)
        assert workload.changed(answers, sample["answers"], bounds=release.same_bounds) == {}
        assert workload.misses(coordinator, workload.rows_until(workload.TURNS), metrics) == {}
        assert dict(coordinator.sites) == {"north": "left", "south": "left"}
    assert told == sample["told"]


@since_format_2
async def test_sliding_streams_give_the_same_answers_before_their_sites_leave(release, sample):
    async with serving(release) as coordinator:
        await replay(coordinator.url, before_goodbyes(sample["conversation"]))
        answers = workload.answers_of(coordinator, workload.metrics_of(release))
    assert workload.changed(answers, sample["before goodbyes"], bounds=release.same_bounds) == {}


async def test_a_released_query_client_gets_the_same_replies(release, sample):
    async with serving(release) as coordinator:
        welcome, _ = await interview(coordinator.url, sample["hello"], [])
        assert (welcome["sites"], welcome["metrics"]) == (2, sample["metrics"])
        await replay(coordinator.url, sample["conversation"])
        _, replies = await interview(coordinator.url, sample["hello"], [asked for asked, _ in sample["exchanges"]])
    for (payload, (error_before, before)), (error, now) in zip(sample["exchanges"], replies, strict=True):
        assert error == error_before, decode(payload)
        if error:
            assert isinstance(now, str)
        else:
            assert_same_reply(release, decode(payload), now, before)


async def test_an_unknown_metric_keeps_its_code(release, sample):
    fields = (None, None, "count", None) if release.wire == 1 else ("count", None)
    async with serving(release) as coordinator:
        _, [(error, _)] = await interview(coordinator.url, sample["hello"], [request("query", "nothing", *fields)])
    assert error == "metric"


@in_format_1
async def test_a_wait_with_stamps_is_answered_once_the_metric_has_changed(release, sample):
    names = ("exact count", "exact rank")
    async with serving(release) as coordinator, connected(coordinator) as peer, tw.connect(coordinator.url) as site:
        await peer.greet(sample["hello"])
        _, first = await peer.ask(request("wait", names, (None, None)))
        waiting = asyncio.ensure_future(peer.ask(request("wait", names, first)))
        assert not (await asyncio.wait([waiting], timeout=0.1))[0]
        site["exact rank"].observe(1.5)
        error, second = await waiting
        assert error is None and second[0] == first[0] and second[1] != first[1]


@since_format_2
async def test_a_wait_is_answered_once_the_metric_has_changed(release, sample):
    wait = request("wait", ("exact count", "exact rank"))
    async with serving(release) as coordinator, connected(coordinator) as peer, tw.connect(coordinator.url) as site:
        await peer.greet(sample["hello"])
        await peer.ask(wait)
        waiting = asyncio.ensure_future(peer.ask(wait))
        assert not (await asyncio.wait([waiting], timeout=0.1))[0]
        site["exact rank"].observe(1.5)
        assert await waiting == (None, (("exact rank",), None))


@since_format_2
async def test_a_wait_for_metrics_is_answered_once_one_is_removed(release, sample):
    async with serving(release) as coordinator, connected(coordinator) as peer:
        await peer.greet(sample["hello"])
        _, (first, *rest) = await peer.ask(request("wait for metrics"))
        waiting = asyncio.ensure_future(peer.ask(request("wait for metrics")))
        assert not (await asyncio.wait([waiting], timeout=0.1))[0]
        await coordinator.remove(first["name"])
        assert await waiting == (None, tuple(rest))


@since_format_2
async def test_a_change_with_the_read_only_token_keeps_its_code(release):
    hello = msgpack.packb(("tallywire", release.wire, {"role": "query", "token": "reader"}))
    async with serving(release, token="secret", read_token="reader") as coordinator:
        _, [(error, text)] = await interview(coordinator.url, hello, [request("reset", "exact count")])
    assert (error, type(text)) == ("token", str)


@since_format_2
async def test_a_site_hears_of_resets_removals_refused_declarations_and_its_wrong_clock(release):
    async with serving(release, closed=True) as coordinator, connected(coordinator) as peer:
        await peer.greet(site_hello(release))
        (_, generation, _), *definition = peer.told["offer exact count"]
        await coordinator.reset("exact count")
        await coordinator.remove("exact rank")
        await peer.report(bundle(DECLARE, 0, {"kind": "count", "name": "unwanted"}))
        await peer.report(bundle(STAMP, 1000.0))
    binding, *definition_now = peer.told["offer exact count"]
    assert binding[1] > generation and definition_now == definition
    assert peer.told["offer exact rank"] is None
    assert peer.told["verdict 0"] == (None, True)
    assert [stamp for _, stamp, _ in peer.times] == [1000.0]


async def test_a_site_that_said_it_may_come_back_is_welcomed_again(release):
    async with serving(release) as coordinator, connected(coordinator) as first, connected(coordinator) as second:
        run = (await first.greet(site_hello(release)))["run"]
        await first.report(msgpack.packb((1,)))
        await first.leave()
        assert dict(coordinator.sites) == {"west": "left"}
        assert (await second.greet(site_hello(release, run=run, acked=1, sealed=1)))["acked"] == 1


async def test_a_report_that_is_sent_again_counts_once_and_losses_are_counted(release, sample):
    names = [metric.name for metric in workload.configured(release)]
    hello, *frames = (payload for site, payload in sample["conversation"] if site == "north")
    async with serving(release) as coordinator, connected(coordinator) as peer:
        await peer.greet(hello)
        while not (count := coordinator["exact count"].count().value):
            await peer.report(last := frames.pop(0))
        peer.send(dict(parts_of(last))[REPORT])
        await peer.report(msgpack.packb((peer.acked + 1, (None, (names.index("exact count split"), 5, 7)))))
        assert coordinator["exact count"].count().value == count
        found = coordinator.report()["metrics"]["exact count split"]
        assert (found["dropped"], found["window"]["late"]) == (5, 7)


REFUSED_HELLOS = {
    "token": {"token": "wrong"},
    "name": {"token": "secret", "incarnation": b"second"},
    "unknown": {"token": "secret", "name": "east", "run": b"another", "acked": 3, "sealed": 3},
    "invalid": {"token": "secret", "name": ""},
}


@pytest.mark.parametrize("code", REFUSED_HELLOS)
async def test_refusals_keep_their_codes(release, code):
    async with (
        serving(release, token="secret") as coordinator,
        connected(coordinator) as first,
        connected(coordinator) as peer,
    ):
        await first.greet(site_hello(release, token="secret"))
        peer.send(site_hello(release, **REFUSED_HELLOS[code]))
        kind, given, text = await peer.receive()
        assert (kind, given, type(text)) == (REFUSAL, code, str)
