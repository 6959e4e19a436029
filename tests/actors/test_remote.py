import asyncio
from contextlib import aclosing

import anyio
import pytest

import tallywire as tw
from tallywire.transports.channel import Channel
from tallywire.transports.codec import decode
from tallywire.wire import frames
from tests.support import free_url, trio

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
        if len(data) < 256 and decode(data[2:])[0] == frames.ANSWER:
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
