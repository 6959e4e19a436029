"""A new kind, and a new query, each take one place."""

import json
from dataclasses import replace

import pytest

import tallywire as tw
from tallywire.core.answers.queries import QUERIES, SHARE, Operation
from tallywire.core.metrics import KINDS
from tests.support import command
from tests.web.support import served


class Length(tw.Metric):
    """The distribution of the lengths of texts."""

    kind = "length"
    traits = replace(
        tw.Rank.traits,
        element=lambda metric, text: float(len(text)),
        batch=lambda metric, texts, weights: tw.Rank.traits.batch(metric, [len(text) for text in texts], weights),
        usual_type=None,
        column="text",
    )


def spread(part, share):
    low, high = (part.median(lambda copy, end=end: copy.quantile(end)) for end in (share, 1 - share))
    return high[0] - low[0], high[1] - low[2], high[2] - low[1]


def exactly(number):
    return {"value": number, "low": number, "high": number}


async def test_a_new_kind_is_declared_recorded_and_answered_everywhere(monkeypatch, capsys):
    monkeypatch.setitem(KINDS, "length", Length)
    async with served() as web, web.site() as site:
        words = site.track(Length("words", method="exact", over="1d"))
        words.observe("a")
        words.observe_many(["abc", "abcde"])
        await site.flush()
        async with tw.AsyncRemote(web.coordinator.url) as remote:
            assert await remote["words"].quantile(0.5) == web.coordinator["words"].quantile(0.5) == (3, 3, 3)
        assert (await web.client.get("/api/mean?metric=words")).json()["answer"] == exactly(3)
        assert (await web.client.get("/metrics")).status_code == 200
        printed = await command(capsys, "query", "--connect", web.coordinator.url, "--json")
    assert json.loads(printed)["metrics"]["words"]["quantiles"]["0.9"] == exactly(5)


async def test_a_new_query_is_answered_everywhere(monkeypatch, capsys):
    monkeypatch.setitem(QUERIES, "spread", Operation(spread, "values", SHARE))
    async with served(tw.Rank("x", method="exact"), tw.Count("other")) as web:
        async with web.site() as site:
            site["x"].observe_many(range(1, 101))
        async with tw.AsyncRemote(web.coordinator.url) as remote:
            assert await remote["x"].ask("spread", 0.25) == web.coordinator["x"].ask("spread", 0.25) == (50, 50, 50)
            with pytest.raises(tw.InvalidValue, match="is a count metric"):
                await remote["other"].ask("spread", 0.25)
        assert (await web.client.get("/api/spread?metric=x&share=0.25")).json()["answer"] == exactly(50)
        printed = await command(capsys, "query", "--connect", web.coordinator.url, "--json", "--ask", "spread=0.25")
        assert "spread" in await command(capsys, "query", "--connect", web.coordinator.url, "--ask", "spread=0.25")
    assert json.loads(printed)["metrics"]["x"]["asked"] == {"spread=0.25": exactly(50)}


@pytest.mark.parametrize("view", [tw.View, tw.AsyncView])
def test_every_built_in_query_has_a_documented_method(view):
    assert [name for name in QUERIES if not getattr(view, name).__doc__] == []
