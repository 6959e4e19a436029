"""Each query and each way to narrow, against answers that are counted here."""

import json
import math
from datetime import UTC, date, datetime

import numpy as np
import pytest

import tallywire as tw
from tests.support import START, Clocked, holds

DAY = 86_400


@pytest.mark.parametrize("method", ["mirror", "exact"])
def test_any_subset_of_the_labels_has_true_answers(method):
    sim = Clocked(tw.Rank("x", over="5m", by=("route", "status"), method=method), sites=2)
    rng = np.random.default_rng(1)
    values = {(route, status): rng.lognormal(size=500) for route in ("/a", "/b") for status in (200, 500)}
    for half in (0, 1):
        for label, own in values.items():
            sim.sites[half]["x"].observe_many(own[half::2], label=label)
        sim.now += 50
    view = sim["x"]
    for narrowed, labels in [
        (view, values),
        (view.where(status=500), [("/a", 500), ("/b", 500)]),
        (view.where(route="/a").where(status="200"), [("/a", 200)]),
        (view.label(("/b", 200)), [("/b", 200)]),
    ]:
        truth = np.concatenate([values[label] for label in labels])
        assert holds(narrowed.quantile(0.9), np.quantile(truth, 0.9, method="inverted_cdf"))
        assert narrowed.labels() == [(route, str(status)) for route, status in labels]
        for estimate, exact in [
            (narrowed.sum(), math.fsum(truth)),
            (narrowed.mean(), math.fsum(truth) / len(truth)),
            (narrowed.rate(), len(truth) / 100),
        ]:
            assert estimate.low - 1e-9 <= exact <= estimate.high + 1e-9
            assert estimate.high - estimate.low < 0.1 * exact


def test_one_site_can_be_asked_about():
    sim = Clocked(tw.Rank("x", over="5m"), sites=2)
    sim.sites[0]["x"].observe_many([1.0] * 100)
    sim.sites[1]["x"].observe_many([9.0] * 10)
    assert holds(sim["x"].site("site-1").quantile(0.5), 9)
    sites = sim.report(by_site=True)["metrics"]["x"]["sites"]
    assert {name: round(found["mean"]["value"]) for name, found in sites.items()} == {"site-0": 1, "site-1": 9}


def test_a_rate_falls_with_time_alone_and_is_unknown_in_no_time():
    sim = Clocked(tw.Count("x", method="exact"))
    assert sim["x"].rate() == (0, 0, 0)
    sim.sites[0]["x"].observe(weight=600)
    assert math.isnan(sim["x"].rate().value) and sim["x"].rate()[1:] == (0, math.inf)
    for seconds in (10, 60):
        sim.now = START + seconds
        assert sim["x"].rate() == (600 / seconds,) * 3
    assert "rate" not in sim.report()["metrics"]["x"]
    assert sim.report(rates=True)["metrics"]["x"]["rate"]["value"] == 10


@pytest.mark.parametrize("time", [None, "at"])
def test_one_kept_pane_is_found_by_its_age_or_by_a_time(time):
    sim = Clocked(tw.Count("x", method="exact", window="1d", panes=3, time=time))
    for day in range(4):
        sim.now = START + day * DAY + 5
        sim.sites[0]["x"].observe(weight=10**day)
    view = sim["x"]
    assert [view.pane(age).count().value for age in range(3)] == [1000, 100, 10]
    yesterday = [view.pane(date(2024, 10, 6)), view.pane(at=datetime(2024, 10, 6, 23, tzinfo=UTC))]
    assert [pane.count().value for pane in (*yesterday, view.pane(at=START + 2 * DAY))] == [100] * 3
    found = sim.report(age=1)["metrics"]["x"]
    assert (found["count"]["value"], found["window"]["start"]) == (100, START + 2 * DAY)
    with pytest.raises(tw.InvalidValue, match="keeps 3 panes"):
        view.pane(at=START).count()


@pytest.mark.parametrize(
    ("name", "ask", "cause"),
    [
        ("plain", lambda view: view.sum(), "by the method dithered; use mirror or exact"),
        ("plain", lambda view: view.mean(), "by the method dithered"),
        ("plain", lambda view: view.distinct(), "is a rank metric"),
        ("plain", lambda view: view.ask("mode"), "no query 'mode'"),
        ("plain", lambda view: view.ask("count", 1), "takes no argument"),
        ("plain", lambda view: view.site("site-0"), "method='mirror'"),
        ("plain", lambda view: view.where(route="/"), "no labels"),
        ("plain", lambda view: view.pane(0), "no panes"),
        ("sliding", lambda view: view.pane(0), "slides"),
        ("sliding", lambda view: view.where(rout="/"), "no label 'rout'; it is tracked by route, status"),
        ("sliding", lambda view: view.label("/"), "one value for each of route, status"),
        ("sliding", lambda view: view.overflow().where(route="/"), "not both"),
        ("sliding", lambda view: view.site("web").count(), "no site 'web'"),
        ("paned", lambda view: view.pane(-1), "age 0 to 4"),
        ("paned", lambda view: view.pane(), "takes an age"),
    ],
)
def test_a_refusal_names_its_cause(name, ask, cause):
    sim = Clocked(tw.Rank("plain"), tw.Rank("sliding", over="5m", by=("route", "status")), tw.Rank("paned", window=60))
    with pytest.raises(tw.InvalidValue, match=cause):
        ask(sim[name])


def test_in_tells_whether_there_is_a_metric():
    sim = Clocked(tw.Count("x"))
    assert ("x" in sim, "y" in sim, 0 in sim) == (True, False, False)


def test_missing_elements_can_lie_anywhere():
    sim = Clocked(tw.Rank("x", method="exact", by="route", max_labels=2, window=60))
    record = sim.sites[0]["x"].observe_many
    record(np.linspace(0.01, 0.02, 100), label="/a")
    sim.now += 60
    record([1], label="/b")
    record([1], label="/c")
    record(np.linspace(5, 6, 900), label="/a")
    view = sim["x"].label("/a")
    for estimate, truth in [(view.quantile(0.5), 5.44), (view.mean(), 4.95), (view.count(), 1000)]:
        assert holds(estimate, truth) and estimate.wide and estimate.missing == 900
    section = json.loads(json.dumps(sim.report(), allow_nan=False))["metrics"]["x"]["labels"]["/a"]
    assert section["quantiles"]["0.5"]["high"] is None and section["missing"] == 900


@pytest.mark.parametrize("options", [{"method": "exact"}, {"over": "5m"}])
def test_a_label_that_is_wholly_in_the_overflow_says_so(options):
    kinds = {"r": tw.Rank, "f": tw.Frequency, "d": tw.Distinct}
    sim = Clocked(*(kind(name, by="route", max_labels=1, **options) for name, kind in kinds.items()))
    assert sim["r"].label("/b").quantile(0.5) is None and not sim["f"].label("/b").top().incomplete
    for name in kinds:
        for label in ("/a", "/b"):
            sim.sites[0][name].observe_many([1, 2, 3], label=label)
    for estimate in (sim["r"].label("/b").quantile(0.5), sim["r"].label("/b").mean()):
        assert math.isnan(estimate.value) and estimate[1:] == (-math.inf, math.inf) and estimate.wide
    for items in (sim["f"].label("/b").top(), sim["f"].label("/b").heavy_hitters(0.2)):
        assert items == [] and items.incomplete and items.missing == 3 and "incomplete=True" in repr(items)
    assert sim["d"].label("/b").distinct() == (0, 0, 3)
    assert sim.report(label="/b")["metrics"]["f"]["incomplete"] == ["top"]


@pytest.mark.parametrize("method", ["deterministic", "mirror", "dithered", "exact"])
def test_heavy_hitters_lists_every_such_item_or_says_that_it_may_not(method):
    sim = Clocked(tw.Frequency("x", method=method), sites=4)
    items = np.arange(40_000) + 1
    items[np.random.default_rng(1).random(len(items)) < 0.018] = 0
    for start in range(0, len(items), 500):
        sim.sites[start // 500 % 4]["x"].observe_many(items[start : start + 500])
    found = sim["x"].heavy_hitters(0.01)
    assert 0 in dict(found) or found.incomplete
    assert method != "exact" or (list(dict(found)), found.incomplete) == ([0], False)


def test_the_newest_pane_of_a_sliding_window_is_judged_against_the_whole_once_it_has_filled_a_little():
    sim = Clocked(tw.Count("x", over="5m"))
    for _ in range(485):
        sim.sites[0]["x"].observe(weight=100)
        sim.now += 0.5
    assert holds(opened := sim["x"].last(1).count(), 500) and opened.wide
    for _ in range(45):
        sim.sites[0]["x"].observe(weight=100)
        sim.now += 0.5
    newest = sim["x"].last(1).count()
    assert holds(newest, 5000) and newest.high - newest.low > 0.1 * 5000 and not newest.wide


def test_a_report_names_label_values_and_keeps_the_largest():
    sim = Clocked(tw.Rank("x", over="5m", by=("route", "status"), unit="s"), tw.Rank("old", method="exact"))
    for size, label in enumerate([("/a", 200), ("/b", 200), ("/b", 500)], 1):
        sim.sites[0]["x"].observe_many([0.5] * size, label=label)
    found, old = sim.report(most_labels=2)["metrics"].values()
    assert {key: section["where"] for key, section in found["labels"].items()} == {
        '["/b","200"]': {"route": "/b", "status": "200"},
        '["/b","500"]': {"route": "/b", "status": "500"},
    }
    assert (found["more_labels"], found["over"], found["unit"], found["count"]["value"]) == (1, 300, "s", 6)
    assert (found["used"], old["used"]) == (True, False)
    assert list(found["quantiles"]) == [*old["quantiles"], "0.999"]
    assert "0.999" not in sim.report(quantiles=[0.5, 0.9, 0.99])["metrics"]["x"]["quantiles"]
    (narrowed,) = sim.report(where={"status": 200})["metrics"].values()
    assert narrowed["count"]["value"] == 3 and len(narrowed["labels"]) == 2
    with pytest.raises(tw.InvalidValue, match="'old' has no labels"):
        sim.report(where={"status": 200}, metrics=["x", "old"])
