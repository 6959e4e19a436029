"""A metric's options, and what may be recorded for it."""

import contextlib
from dataclasses import fields, replace
from datetime import timedelta
from http import HTTPStatus

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tallywire as tw
from tallywire import limits
from tallywire.core.metrics import KINDS, from_dict, kind_of, plain_label, to_dict
from tallywire.limits import LABEL_NAMES
from tallywire.transports.codec import decode, encode, unframed
from tests.support import Clocked


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": "5m", "window": "1m"}, "both over= and window="),
        ({"over": "5m", "time": "at"}, "use window= for event time"),
        ({"over": "5m", "method": "dithered"}, "mirror or exact, not dithered; with that one, use window="),
        ({"over": "soon"}, "over must be a duration"),
        ({"over": "5m", "panes": 1000}, "at most 360 panes"),
        ({"over": 0.02}, "shorter than"),
        ({"tail": 0}, "tail must be a number"),
        ({"precision": 1}, "precision must be a number"),
        ({"unit": ""}, "`unit`"),
        ({"description": "x" * 1001}, "`description`"),
        ({"by": ("a", "b", "a")}, "'a' twice"),
        ({"by": list("abcdefghijklmnopq")}, "16 labels"),
        ({"by": ("a", 1)}, "`by`"),
        ({"method": "hyperloglog"}, "unknown method"),
        ({"eps": 10**400}, "eps must be a number"),
    ],
)
def test_an_option_that_cannot_work_is_named(options, cause):
    with pytest.raises(tw.ConfigError, match=cause):
        tw.Rank("x", **options)


def test_the_method_follows_the_window():
    assert [tw.Rank("x", **options).method for options in ({}, {"window": 1}, {"over": 1})] == [
        *("dithered", "dithered", "mirror")
    ]
    assert {tw.Distinct("x", method=method).method for method in ("", "mirror", "dithered")} == {"hyperloglog"}
    assert (tw.Distinct("x").eps, tw.Distinct("x", over="5m", method="exact").method) == (0.05, "exact")


def test_an_unknown_kind_is_an_error():
    for make in (lambda: tw.Metric("x"), lambda: from_dict({"kind": "meter", "name": "x"})):
        with pytest.raises(tw.ConfigError, match="kind"):
            make()


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_definition_survives_the_wire(kind):
    over = None if kind is tw.Gauge else timedelta(minutes=5)
    metric = kind("x", over=over, by=["a", "b"], tail=0.2, unit="s", description="What it is.")
    assert from_dict(decode(unframed(encode(to_dict(metric))))) == metric == replace(metric)


_WIRE_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary(max_size=3)
    | st.sampled_from(["", "x", "5m", "9" * 400, "mirror", "exact", 0.1, 1e-5, 5]),
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.dictionaries(st.text(max_size=1), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=200)
@given(
    st.sampled_from(list(KINDS)) | _WIRE_VALUES,
    st.dictionaries(st.sampled_from([field.name for field in fields(tw.Metric)] + [b"eps"]), _WIRE_VALUES, max_size=2),
)
def test_whatever_a_peer_sends_gives_a_metric_or_a_config_error(kind, options):
    for sent in ({"kind": kind, "name": "x"} | options, kind):
        with contextlib.suppress(tw.ConfigError):
            metric = from_dict(sent)
            assert from_dict(to_dict(metric)) == metric


def test_a_label_is_given_in_order_or_by_name():
    one, two = tw.Count("x", by="status"), tw.Count("x", by=("route", "status"))
    assert {plain_label(one, label) for label in (200, "200", (200,), {"status": HTTPStatus.OK})} == {"200"}
    forms = ("/a", 200), ["/a", np.int64(200)], {"status": 200, "route": "/a"}
    assert {plain_label(two, label) for label in forms} == {("/a", "200")}
    for label in (None, "/a", ("/a", 200, 1), ("/a", 1.5), {"route": "/a"}, ("x" * 600, "y" * 600)):
        with pytest.raises(tw.InvalidValue):
            plain_label(two, label)


def test_the_longest_list_of_labels_fits_in_a_frame():
    metric = tw.Count("x", by=[str(name) for name in range(LABEL_NAMES)], max_labels=limits.LABELS)
    label = plain_label(metric, ["😀" * (limits.LABEL_CHARS // LABEL_NAMES)] * LABEL_NAMES)
    assert len(encode([label] * metric.max_labels)) < limits.FRAME_BYTES - limits.KIB


@pytest.mark.parametrize(("unit", "expected"), [(None, 2), ("s", 2), ("ms", 2000), ("min", 1 / 30), ("bytes", 2)])
def test_a_duration_is_recorded_in_the_metrics_unit(unit, expected):
    sim = Clocked(tw.Rank("x", method="exact", unit=unit))
    durations = [timedelta(seconds=2), np.timedelta64(2 * 10**9, "ns"), np.timedelta64(2, "s")]
    for duration in durations:
        sim.sites[0]["x"].observe(duration)
        sim.sites[0]["x"].observe_many(np.array([duration]))
    sim.sites[0]["x"].observe_many(durations)
    assert sim["x"].count().value == 9
    assert [sim["x"].quantile(share).value for share in (0, 1)] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("value", [np.timedelta64("NaT", "s"), np.timedelta64(1, "M"), np.datetime64(1, "ns")])
@pytest.mark.parametrize("kind", [tw.Rank, tw.Frequency])
def test_a_time_is_never_taken_for_its_ticks(kind, value):
    metric = kind("x")
    with pytest.raises(tw.InvalidValue):
        kind_of(metric).element(metric, value)
    with pytest.raises(tw.InvalidValue):
        kind_of(metric).batch(metric, np.array([value]), None)
