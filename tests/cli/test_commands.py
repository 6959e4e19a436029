"""The metric flags, the file of metrics, and the commands that ask or change a coordinator."""

import json

import pytest

import tallywire as tw
from tallywire.cli.options import metric_flags
from tests.support import command


def test_flags_describe_sliding_labelled_metrics():
    flags = {"over": "5m", "by": ["route", "status"], "method": "mirror", "unit": ["size=bytes", "ms"], "tail": 0.2}
    events, took, size, users = metric_flags(quantiles=["took", "size"], distinct=["users=user"], **flags).metrics
    shared = {"over": 300, "by": ("route", "status"), "tail": 0.2}
    assert (events, size.unit) == (tw.Count("events", **shared), "bytes")
    assert took == tw.Rank("took", column="took", unit="ms", **shared)
    assert users == tw.Distinct("users", column="user", **shared)
    assert [metric_flags(**given).given for given in ({}, {"eps": 0.01}, {"top": ["a"]})] == [False, True, True]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"over": "5m", "window": "1m"}, "--over cannot be combined with --window"),
        ({"over": "5m", "time": "at"}, "--over goes by arrival time"),
        ({"panes": 3}, "--panes needs --window or --over"),
        ({"tail": 0.2}, "--tail needs --over"),
        ({"unit": ["ms"], "top": ["a"]}, "needs a --quantiles"),
        ({"unit": ["b=ms"], "quantiles": ["a"]}, "of that name"),
        ({"top": ["a"], "distinct": ["a"]}, "two metrics would be named 'a'"),
    ],
)
def test_flags_that_do_not_go_together_are_named(flags, cause):
    with pytest.raises(tw.ConfigError, match=cause):
        metric_flags(**flags)


def test_a_metrics_own_window_displaces_the_shared_one(tmp_path):
    (tmp_path / "m.toml").write_text(
        'over = "5m"\nby = ["a", "b"]\n[metrics.users]\nkind = "distinct"\nwindow = "1d"\ndescription = "Daily."\n'
    )
    assert metric_flags(config=tmp_path / "m.toml").metrics == (
        tw.Count("events", over="5m", by=("a", "b")),
        tw.Distinct("users", window="1d", by=("a", "b"), description="Daily."),
    )


async def test_query_narrows_and_names_a_misspelt_label(capsys, monkeypatch):
    metrics = tw.Rank("took", over="1d", by=("route", "status")), tw.Count("hits", method="exact", by="route")
    async with tw.serve(metrics, "tcp://127.0.0.1:0") as coordinator:
        monkeypatch.setenv("TALLYWIRE_URL", coordinator.url)
        async with tw.connect(coordinator.url, "web") as site:
            for route, status in [("/search", 200), ("/search", 200), ("/cart", 500)]:
                site["took"].observe(1.0, label=(route, status))
                site["hits"].observe(label=route)

        async def counts(*flags):
            found = json.loads(await command(capsys, "query", "--json", *flags))["metrics"]
            return {name: metric["count"]["value"] for name, metric in found.items()}

        assert await counts("--where", "route=/search") == {"took": 2, "hits": 2}
        assert await counts("--label", "/cart") == {"hits": 1}
        assert await counts("--where", "route=/search", "--where", "status=500") == {"took": 0}
        assert await counts("--site", "web", "--ask", "rate", "--rank", 5) == {"took": 3}
        for flags, cause in [
            (("--label", "/serch"), "no route '/serch'; the nearest known one is '/search'"),
            (("--where", "status=501"), "no status '501'; the nearest known one is '500'"),
            (("--where", "rout=/cart"), "no label 'rout'"),
            (("--where", "route"), "NAME=VALUE"),
            (("--pane", "yesterday"), "must be a time"),
            (("--ask", "mode"), "no query 'mode'"),
            (("--ask", "distinct"), "none of these metrics has distinct"),
            (("--ask", "rank"), "needs an argument"),
        ]:
            with pytest.raises(tw.TallywireError, match=cause):
                await counts(*flags)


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
