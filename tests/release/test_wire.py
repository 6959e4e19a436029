"""Today's coordinator serves the bytes that released sites and query clients sent."""

import asyncio
from contextlib import asynccontextmanager

import msgpack
import pytest

import tallywire as tw

from . import released, workload
from .peer import QUERY, REFUSAL, Peer, decode, replay

SAMPLE = released.load("wire.xz")

#: What may differ in a report: the cost of the links, and the bounds, which other tests hold against the truth.
_FREE = ("traffic", "low", "high")


def serving(**options):
    return tw.serve(workload.METRICS, "tcp://127.0.0.1:0", 2, seed=1, **options)


@asynccontextmanager
async def connected(coordinator):
    peer = await Peer.open(coordinator.url)
    try:
        yield peer
    finally:
        await peer.close()


def site_hello(**fields):
    return msgpack.packb(("tallywire", 1, {"role": "site", "name": "west", "incarnation": b"first"} | fields))


def request(*fields):
    return msgpack.packb((QUERY, *fields))


def assert_covers(now, before, path="report"):
    """Later releases may add keys, and `wide` comes and goes with the bounds."""
    if isinstance(before, dict):
        for key in before.keys() - {"wide"}:
            assert key in now, f"{path}.{key}"
            if key not in _FREE:
                assert_covers(now[key], before[key], f"{path}.{key}")
    elif isinstance(before, tuple):
        assert len(now) == len(before), path
        for inner, inner_before in zip(now, before, strict=True):
            assert_covers(inner, inner_before, f"{path}[]")
    else:
        assert now == pytest.approx(before), path


def assert_same_result(operation, now, before):
    """The released client unpacks each of these tuples, so none may gain a field."""
    value, wide, dropped, disconnected = now
    assert (type(wide), dropped, disconnected) == (bool, *before[2:])
    if operation == "labels" or before[0] is None:
        assert value == before[0]
        return
    rows, rows_before = (value, before[0]) if operation in ("top", "heavy_hitters") else ([value], [before[0]])
    assert [row[:-2] for row in rows] == [pytest.approx(row[:-2]) for row in rows_before]
    assert all(row[-2] <= row[-3] <= row[-1] for row in rows)


async def test_released_sites_are_told_the_same_and_give_the_same_answers():
    async with serving() as coordinator:
        told = await replay(coordinator.url, SAMPLE["conversation"])
        assert workload.changed_values(workload.answers_of(coordinator), SAMPLE["answers"]) == {}
        assert workload.misses(coordinator, workload.rows_until(workload.TURNS)) == {}
        assert dict(coordinator.sites) == {"north": "left", "south": "left"}
    assert told == SAMPLE["told"]


async def test_a_released_query_client_gets_the_same_replies():
    async with serving() as coordinator, connected(coordinator) as peer:
        welcome = await peer.greet(SAMPLE["hello"])
        assert (welcome["sites"], welcome["metrics"]) == (2, SAMPLE["metrics"])
        await replay(coordinator.url, SAMPLE["conversation"])
        for payload, (error_before, before) in SAMPLE["exchanges"]:
            error, now = await peer.ask(payload)
            asked = decode(payload)
            assert error == error_before, asked
            if error:
                assert isinstance(now, str)
            elif asked[1] == "report":
                assert_covers(now, before)
            else:
                assert_same_result(asked[5], now, before)
        assert (await peer.ask(request("query", "nothing", None, None, "count", None)))[0] == "metric"


async def test_a_wait_is_answered_once_the_metric_has_changed():
    names = ("exact count", "exact rank")
    async with serving() as coordinator, connected(coordinator) as peer, tw.connect(coordinator.url) as site:
        await peer.greet(SAMPLE["hello"])
        _, first = await peer.ask(request("wait", names, (None, None)))
        waiting = asyncio.ensure_future(peer.ask(request("wait", names, first)))
        assert not (await asyncio.wait([waiting], timeout=0.1))[0]
        site["exact rank"].observe(1.5)
        error, second = await waiting
        assert error is None and second[0] == first[0] and second[1] != first[1]


async def test_a_report_that_is_sent_again_counts_once_and_losses_are_counted():
    index = [metric.name for metric in workload.METRICS].index("exact count split")
    (hello, first) = [payload for site, payload in SAMPLE["conversation"] if site == "north"][:2]
    async with serving() as coordinator, connected(coordinator) as peer:
        await peer.greet(hello)
        await peer.report(first)
        count = coordinator["exact count"].count().value
        peer.send(first)
        await peer.report(msgpack.packb((2, (None, (index, 5, 7)))))
        assert coordinator["exact count"].count().value == count > 0
        found = coordinator.report()["metrics"]["exact count split"]
        assert (found["dropped"], found["window"]["late"]) == (5, 7)


@pytest.mark.parametrize(
    ("code", "hello"),
    [
        ("token", site_hello(token="wrong")),
        ("name", site_hello(token="secret", incarnation=b"second")),
        ("unknown", site_hello(token="secret", name="east", run=b"another", acked=3, sealed=3)),
        ("invalid", site_hello(token="secret", name="")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_refusals_keep_their_codes(code, hello):
    async with serving(token="secret") as coordinator, connected(coordinator) as first, connected(coordinator) as peer:
        await first.greet(site_hello(token="secret"))
        peer.send(hello)
        kind, given, text = await peer.receive()
        assert (kind, given, type(text)) == (REFUSAL, code, str)
