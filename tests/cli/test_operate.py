"""`tallywire metrics` and `tallywire sites`."""

import json

import tallywire as tw
from tests.support import (
    command,
)


async def test_an_operator_lists_resets_removes_and_forgets(capsys, monkeypatch):
    monkeypatch.setenv("TALLYWIRE_TOKEN", "write")
    monkeypatch.setenv("TALLYWIRE_READ_TOKEN", "read")
    async with tw.serve([tw.Count("hits", method="exact")], "tcp://127.0.0.1:0") as coordinator:
        connect = "--connect", coordinator.url
        async with tw.connect(coordinator.url, "web") as site:
            site["hits"].observe()
            site.track(tw.Rank("took", over="5m", unit="s")).observe(None)
        listed = (await command(capsys, "metrics", *connect)).splitlines()
        assert listed[1].split() == ["hits", "count", "exact", "-", "-", "-", "configured"]
        assert "over 5m" in listed[2] and listed[3].startswith("Not recorded: 1 for took")
        left = json.loads(await command(capsys, "metrics", *connect, "--reset", "hits", "--remove", "took", "--json"))
        assert [metric["name"] for metric in left["metrics"]] == ["hits"] and coordinator["hits"].count().value == 0
        assert json.loads(await command(capsys, "sites", *connect, "--json")) == {"sites": {"web": "left"}}
        assert await command(capsys, "sites", *connect, "--forget", "web") == "There are no sites yet.\n"
