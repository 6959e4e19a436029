"""The recording and query surface, with the inputs that have broken similar products."""

import enum
import json
import os
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

import tallywire as tw
from tests.support import METHODS, holds, trio


@pytest.fixture
def simulation():
    return tw.Simulation(trio("exact"), sites=2, seed=1)


@pytest.mark.parametrize("method", METHODS)
def test_queries_before_the_first_element(method):
    simulation = tw.Simulation(trio(method), 3)
    zeros = [simulation[name].count() for name in "cfr"] + [simulation["f"].frequency("a"), simulation["r"].rank(1)]
    assert zeros == [(0, 0, 0)] * 5
    assert simulation["f"].top(3) == simulation["f"].heavy_hitters(0.1) == []
    assert simulation["r"].quantile(0.5) is None
    assert simulation.traffic == (0, 0, 0)


@pytest.mark.parametrize("method", METHODS)
def test_small_streams_are_answered_exactly(method):
    simulation = tw.Simulation(trio(method), 2, seed=1)
    for number in range(1, 21):
        simulation.sites[number % 2]["r"].observe(number)
        simulation.sites[number % 2]["f"].observe("ab"[number > 5])
    assert simulation["r"].quantile(0.35) == (7, 7, 7) and simulation["r"].rank(7) == (6, 6, 6)
    assert simulation["f"].top(2) == [("b", (15, 15, 15)), ("a", (5, 5, 5))]
    assert simulation["f"].heavy_hitters(0.26) == [("b", (15, 15, 15))]


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -np.inf, "1", None, True, 10**400, 1j])
def test_a_bad_value_is_refused_by_name_and_changes_nothing(simulation, bad):
    recorder = simulation.sites[0]["r"]
    for record in (lambda: recorder.observe(bad), lambda: recorder.observe_many([1, bad, 2])):
        with pytest.raises(tw.InvalidValue, match=r"finite number, not (nan|-?inf|'1'|None|True|an integer|1j)"):
            record()
    assert simulation["r"].count().value == 0


def test_values_come_in_many_containers(simulation):
    recorder = simulation.sites[0]["r"]
    for values in (
        [1, 2.0],
        (x for x in (1, 2)),
        np.array([1, 2], np.uint8),
        [Decimal(1), np.float32(2)],
        range(1, 3),
        [],
    ):
        recorder.observe_many(values)
    recorder.observe_many([1, 2, 3], weights=[4, 5, 0])
    assert (simulation["r"].count().value, simulation["r"].rank(2).value) == (19, 9)
    for bad in (np.ones((2, 2)), "12", 5, np.array([1, np.nan]), np.ma.array([1, 2], mask=[0, 1])):
        with pytest.raises(tw.InvalidValue):
            recorder.observe_many(bad)


@pytest.mark.parametrize(
    "bad", [1.0, True, None, [1], 2**64, "\udcff", "x" * 2**20, (("a",), 1), ("a", 1.0)], ids=range(9)
)
def test_a_bad_item_is_refused_even_behind_an_equal_good_one(simulation, bad):
    recorder = simulation.sites[0]["f"]
    for record in (lambda: recorder.observe(bad), lambda: recorder.observe_many([1, ("a", 1), bad])):
        with pytest.raises(tw.InvalidValue, match="an item"):
            record()
    with pytest.raises(tw.InvalidValue):
        recorder.observe_many([1, bad])
    recorder.observe("still alive")
    assert simulation["f"].count().value == 1


def test_subclasses_of_items_are_their_plain_values(simulation):
    class Colour(str, enum.Enum):  # noqa: UP042
        RED = "red"

    simulation.sites[0]["f"].observe_many([Colour.RED, "red", np.str_("red")])
    simulation.sites[0]["f"].observe_many(np.array(["red"]))
    assert [(type(item), item, e.value) for item, e in simulation["f"].top(5)] == [(str, "red", 4)]


@pytest.mark.parametrize("method", METHODS)
def test_weights(method):
    simulation = tw.Simulation(trio(method, eps=0.05), 2, seed=1)
    site = simulation.sites[0]
    for name, element in (("c", None), ("f", "a"), ("r", 1.5)):
        site[name].observe(element, weight=0)
        for bad in (-1, 1.5, "2", True, 2**63):
            with pytest.raises(tw.InvalidValue, match="weight"):
                site[name].observe(element, weight=bad)
    assert simulation.traffic == (0, 0, 0)
    for name, element in (("c", None), ("f", "a"), ("r", 1.5)):
        site[name].observe(element, weight=10**12)
        assert holds(simulation[name].count(), 10**12)
    assert holds(simulation["f"].frequency("a"), 10**12) and simulation["r"].quantile(0.5).value == 1.5
    assert simulation.traffic.words < 200_000  # the work is in the words, so it does not follow the weight


def test_a_total_beyond_64_bits_is_dropped_and_counted(simulation):
    for _ in range(513):
        simulation.sites[0]["c"].observe(weight=2**53)
    estimate = simulation["c"].count()
    assert (estimate.value, estimate.dropped, estimate.high) == (2**62, 2**53, 513 * 2**53)


@pytest.mark.parametrize("method", METHODS[:4])
def test_the_bounds_of_a_far_quantile_show_the_spread_and_stay_finite(method):
    rng = np.random.default_rng(1)
    values = rng.permutation(np.concatenate([rng.normal(10, 1, 396_000), rng.normal(1000, 1, 4000)]))
    simulation = tw.Simulation([tw.Rank("r", method=method)], 4, seed=1)
    for number, part in enumerate(np.split(values, 200)):
        simulation.sites[number % 4]["r"].observe_many(part)
    assert simulation["r"].quantile(0.99).low < 15 and simulation["r"].quantile(0.99).high > 990
    assert holds(simulation["r"].quantile(1), values.max()) and holds(simulation["r"].quantile(0), values.min())
    json.dumps(simulation.report(quantiles=[0, 1]), allow_nan=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s["nope"], "no metric 'nope'; there are 'c', 'f', 'r'"),
        (lambda s: s.sites[0]["nope"], "no metric 'nope'"),
        (lambda s: s["c"].top(3), "count metric, which has no top"),
        (lambda s: s["f"].quantile(0.5), "has no quantile"),
        (lambda s: s["r"].quantile(99), "share from 0 to 1"),
        (lambda s: s["r"].rank(float("nan")), "takes a number"),
        (lambda s: s["f"].top(-1), "whole number"),
        (lambda s: s["f"].last(1), "track it with window="),
        (lambda s: s["f"].label("a"), "track it with by="),
        (lambda s: s.sites[0]["c"].observe(5), "did you mean weight=5"),
        (lambda s: s.sites[0]["c"].observe(label="a"), "takes no label"),
        (lambda s: s.sites[0]["c"].observe(at=5), "takes no at="),
        (lambda s: s.sites[0]["r"].observe_many([1], [1, 2]), "1 elements but 2 weights"),
        (lambda s: tw.Simulation(trio(), 1)["f"].heavy_hitters(0.001), "lower eps"),
        (lambda s: tw.Count("x", eps=0), "eps must be"),
        (lambda s: tw.Count("x", delta=float("nan")), "delta must be"),
        (lambda s: tw.Count("x", method="magic"), "unknown method 'magic'"),
        (lambda s: tw.Count("x", window="soon"), "duration such as"),
        (lambda s: tw.Count("x", time="at"), "no window"),
        (lambda s: tw.Count(""), "name must be text"),
        (lambda s: tw.Simulation(trio() * 2, 1), "two metrics are named 'c'"),
        (lambda s: tw.Simulation(trio(), 0), "sites must be"),
        (lambda s: tw.Simulation(trio(), 1, seed=-1), "seed must be"),
    ],
)
def test_a_mistake_gets_our_error_with_its_cause(simulation, call, message):
    with pytest.raises(tw.TallywireError, match=message):
        call(simulation)


def test_traffic_counts_both_directions_and_a_broadcast_once_for_each_site():
    simulation = tw.Simulation([tw.Count("c", eps=0.5)], 3, seed=1)  # the step becomes 2 at n = 6
    for number in range(5):
        simulation.sites[number % 3]["c"].observe()
    assert simulation.traffic[:2] == (5, 5)
    simulation.sites[2]["c"].observe()
    assert simulation.traffic[:2] == (9, 9)


@pytest.mark.parametrize("method", METHODS)
def test_whole_numbers_travel_as_small_integers(method):
    whole, halves = (tw.Simulation([tw.Rank("r", 0.05, method=method)], 1, seed=1) for _ in range(2))
    for simulation, shift in ((whole, 0), (halves, 0.5)):
        simulation.sites[0]["r"].observe_many(np.arange(50_000) % 100 + shift)
    assert whole["r"].quantile(0.5) == tuple(bound - 0.5 for bound in halves["r"].quantile(0.5))
    assert [it.report()["traffic"]["forwarding_bytes"] for it in (whole, halves)] == pytest.approx(
        [5e4, 45e4], rel=0.05
    )
    assert whole.traffic.bytes < halves.traffic.bytes / 2 and type(whole["r"].quantile(1).high) is float


def test_a_seed_repeats_a_run_whatever_the_hash_seed():
    script = """if True:
        import tallywire as tw
        metrics = [tw.Frequency(m, 0.1, method=m) for m in ("dithered", "randomized", "deterministic", "sampling")]
        simulation = tw.Simulation(metrics, 3, seed=7)
        for start in range(0, 30000, 500):
            for metric in metrics:
                simulation.sites[start % 3][metric.name].observe_many([f"i{n * n % (n % 4000 + 1)}" for n in range(start, start + 500)])
        print(simulation.report())
    """  # noqa: E501
    outputs = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1 and b"'top': [{" in outputs.pop()


def test_the_timer_records_seconds_also_when_the_block_raises(simulation, monkeypatch):
    monkeypatch.setattr("time.perf_counter", iter([10.0, 12.5]).__next__)
    with pytest.raises(KeyError), simulation.sites[0]["r"].time():
        raise KeyError
    monkeypatch.undo()
    assert simulation["r"].quantile(0.5).value == 2.5
