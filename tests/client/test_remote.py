import asyncio
from contextlib import aclosing

import anyio
import msgpack
import pytest

import tallywire as tw
from tallywire.core import wire
from tallywire.transports.channel import Channel
from tallywire.transports.codec import decode
from tests.release.peer import Peer
from tests.support import eventually, free_url, trio

QUERIES = [
    ("c", "count", ()),
    ("f", "frequency", (3,)),
    ("f", "top", (3,)),
    ("f", "heavy_hitters", (0.2,)),
    ("f", "labels", ()),
    ("r", "rank", (2.5,)),
    ("r", "quantile", (0.9,)),
]


async def test_remote_answers_equal_the_coordinators_own(url):
    def scopes(view):
        return view, view.last(1).label("a"), view.overflow()

    async with tw.serve(trio(eps=0.1, window=10, time="t", by="x", max_labels=2), url, 1) as coordinator:
        async with tw.connect(coordinator.url, "s") as site:
            for name in "cfr":
                for at, label in enumerate("aabc"):
                    site[name].observe_many([1, 2, 3, 3] * 2000, label=label, at=9 + at)
        expected = [getattr(view, ask)(*args) for name, ask, args in QUERIES for view in scopes(coordinator[name])]

        def ask_in_a_thread():
            with tw.Remote(coordinator.url) as remote:
                assert (remote.traffic, remote.sites, remote.report()) == (
                    coordinator.traffic,
                    {"s": "left"},
                    coordinator.report(),
                )
                return [getattr(view, ask)(*args) for name, ask, args in QUERIES for view in scopes(remote[name])]

        assert await asyncio.to_thread(ask_in_a_thread) == expected
        async with tw.AsyncRemote(coordinator.url) as remote:
            asked = [getattr(view, ask)(*args) for name, ask, args in QUERIES for view in scopes(remote[name])]
            assert await asyncio.gather(*asked) == expected and list(remote.metrics) == list(coordinator.metrics)


async def test_a_mistake_is_raised_and_the_connection_lives_on(url):
    async with tw.serve(trio(), url, 1) as coordinator, tw.AsyncRemote(coordinator.url) as remote:
        with pytest.raises(tw.UnknownMetric):
            remote["nope"]
        with pytest.raises(tw.InvalidValue, match="has no top"):
            await remote["c"].top(1)
        assert await remote["r"].quantile(0.5) is None


async def test_a_remote_outlives_a_restart_and_names_an_absent_coordinator():
    remote = tw.AsyncRemote(url := free_url())
    for _ in range(2):
        async with tw.serve(trio(), url, 1):
            await remote.__aenter__()
            assert await remote["c"].count() == (0, 0, 0)
    with pytest.raises(tw.LinkError, match=f"cannot reach the coordinator at {url}: Connection refused"):
        await remote["c"].count()


@pytest.mark.both_loops
async def test_each_query_has_its_own_deadline_and_a_late_answer_is_not_taken_for_the_next(monkeypatch):
    send, delay = Channel.send, 0

    async def slow_answers(channel, data):
        if len(data) < 256 and decode(data[2:])[0] == wire.ANSWER:
            await asyncio.sleep(delay)
        await send(channel, data)

    async with tw.serve(trio(), "tcp://127.0.0.1:0", 1) as coordinator:
        remote = tw.AsyncRemote(coordinator.url, timeout=1)
        async with remote:
            await remote["c"].count()
            monkeypatch.setattr(Channel, "send", slow_answers)
            await asyncio.sleep(0.85)
            delay = 0.3  # this query is open when the first one's time is up
            assert await remote["c"].count() == (0, 0, 0)
            delay = 1.5
            with pytest.raises(tw.LinkError, match="timed out"):
                await remote["c"].count()
            delay = 0
            assert await remote["r"].quantile(0.5) is None


@pytest.mark.parametrize("where", ["local", "remote"])
async def test_changes_come_when_a_report_arrives_and_when_a_pane_ends(url, where):
    metrics = [tw.Count("c", window=0.4, panes=2), tw.Count("other")]
    async with tw.serve(metrics, url, 1) as coordinator, tw.connect(coordinator.url) as site:
        async with tw.AsyncRemote(coordinator.url) as remote:
            seen, source = [], coordinator if where == "local" else remote
            with anyio.fail_after(20):
                async with aclosing(source.changes("c")) as changes:
                    async for view in changes:
                        value = (view.count() if where == "local" else await view.count()).value
                        seen += [value] * (seen[-1:] != [value])
                        if seen == [0]:
                            site["other"].observe()
                            site["c"].observe(weight=5)
                        if len(seen) == 3:
                            break
        assert seen == [0, 5, 0]


async def test_the_newer_queries_and_narrowings_cross_the_wire():
    metrics = [tw.Rank("r", over="1d", by=("route", "status")), tw.Distinct("d", window="1d", time="at")]
    asks = [
        lambda source: source["r"].where(status=200).sum(),
        lambda source: source["r"].label(("/a", 200)).site("s").mean(),
        lambda source: source["r"].labels(),
        lambda source: source["d"].pane(1).distinct(),
        lambda source: source["d"].pane(at=86_400).rate(),
        lambda source: source.report(age=0, rates=True),
    ]
    async with tw.serve(metrics, "tcp://127.0.0.1:0") as coordinator, tw.AsyncRemote(coordinator.url) as remote:
        async with tw.connect(coordinator.url, "s") as site:
            site["r"].observe_many([1, 2], label=("/a", 200))
            for day in (0, 1):
                site["d"].observe_many(["a", "b", "a"], at=day * 86_400)
        await eventually(lambda: coordinator.sites["s"] == "left")
        assert [await ask(remote) for ask in asks] == [ask(coordinator) for ask in asks]


async def test_a_remote_finds_metrics_that_are_declared_or_changed_later(monkeypatch):
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator:
        monkeypatch.setenv("TALLYWIRE_URL", coordinator.url)
        plain = await asyncio.to_thread(tw.Remote)
        async with tw.AsyncRemote() as remote, tw.connect(coordinator.url) as site:
            assert "c" not in remote and (await remote.report())["metrics"] == {}
            site.track(tw.Count("c")).observe()
            await site.flush()
            await eventually(lambda: "c" in remote)
            assert await remote["c"].count() == await asyncio.to_thread(lambda: plain["c"].count()) == (1, 1, 1)
            site.track(tw.Count("c", by="route")).observe(label="/")
            await site.flush()
            assert await asyncio.to_thread(lambda: plain["c"].where(route="/").count().low) == 1
        await coordinator.remove("c")
        assert not await asyncio.to_thread(plain.__contains__, "c")
        await asyncio.to_thread(plain.close)


@pytest.mark.parametrize("where", ["local", "remote"])
async def test_changes_without_names_notice_metrics_that_come_and_go(where):
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator, tw.AsyncRemote(coordinator.url) as remote:
        source = coordinator if where == "local" else remote
        with anyio.fail_after(60):
            async with aclosing(source.changes()) as changes, aclosing(source.updates()) as updates:
                assert await anext(updates) == []
                first = asyncio.ensure_future(anext(changes))
                await coordinator.configure([tw.Count("a"), tw.Count("b")])
                assert [view.metric.name for view in (await first, await anext(changes))] == ["a", "b"]
                assert await anext(updates) == ["a", "b"]
                await coordinator.remove("a")
                assert (await anext(changes)).metric.name == "b"
                assert await anext(updates) == []


async def test_a_change_takes_the_token_that_sites_use():
    async with tw.serve(trio(), "tcp://127.0.0.1:0", token="write", read_token="read") as coordinator:
        async with tw.AsyncRemote(coordinator.url, token="read") as remote:
            for command in (remote.reset, remote.remove, remote.forget):
                with pytest.raises(tw.Refused, match="read-only"):
                    await command("c")
            assert await remote["c"].count() == (0, 0, 0)
        async with tw.AsyncRemote(coordinator.url, token="write") as remote:
            await remote.remove("c")
            assert "c" not in remote and "c" not in coordinator
            with pytest.raises(tw.UnknownMetric):
                await remote.reset("c")
            with pytest.raises(tw.InvalidValue, match="no site"):
                await remote.forget("nobody")


async def test_a_released_client_sees_only_what_it_can_understand():
    metrics = [tw.Rank("r", over="1d", by="route", max_labels=1), tw.Distinct("d"), tw.Count("c", by=("a", "b"))]
    async with tw.serve(metrics, "tcp://127.0.0.1:0") as coordinator:
        async with tw.connect(coordinator.url) as site:
            for label in ("/a", "/b"):
                site["r"].observe(1, label=label)
        peer = await Peer.open(coordinator.url)
        await peer.greet(msgpack.packb(("tallywire", 1, {"role": "query"})))

        async def ask(*request):
            return await peer.ask(msgpack.packb((wire.QUERY, *request)))

        _, report = await ask("report", 10, (0.5,), 1)
        assert list(report["metrics"]) == ["r"] and report["metrics"]["r"]["window"]["panes"] == 1
        assert await ask("query", "r", "/b", None, "quantile", 0.5) == (None, (None, True, 0, ()))
        assert (await ask("query", "d", None, None, "count", None))[0] == "metric"
        await peer.close()


@pytest.mark.parametrize(
    "request_",
    [
        ("query", "c", "count", None, (), False, "x", None, None, None),
        ("query", "c", "top", (1,)),
        ("report", *[()] * 12),
    ],
)
async def test_fields_of_the_wrong_type_get_an_error(request_):
    async with tw.serve(trio(window=60), "tcp://127.0.0.1:0") as coordinator:
        peer = await Peer.open(coordinator.url)
        await peer.greet(msgpack.packb(("tallywire", 2, {"role": "query"})))
        assert (await peer.ask(msgpack.packb((wire.QUERY, *request_))))[0] == "invalid"
        await peer.close()
