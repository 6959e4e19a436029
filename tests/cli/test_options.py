"""The metric flags, and the file of metrics."""

import pytest

import tallywire as tw
from tallywire.cli.options import metric_flags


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
