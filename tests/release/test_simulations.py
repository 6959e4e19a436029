"""A seeded simulation gives the answers and the traffic that it gave in each release."""

import pytest

from tallywire import limits

from . import simulations, workload
from .released import RELEASES
from .reports import assert_covers

SAMPLES = {release: release.load("simulations.json") for release in RELEASES}
CASES = [
    pytest.param(release, metric, id=f"{release}-{metric.name}")
    for release in RELEASES
    for metric in simulations.metrics_of(release)
]


@pytest.fixture(autouse=True)
def first_labels_keep_their_places(monkeypatch):
    """They did in every release, and the workload's exact answers assume it."""
    monkeypatch.setattr(limits, "BUSY_ELEMENTS", limits.TOTAL)


def sends_otherwise(metric):
    """A labelled `mirror` may forward its sparse streams, or tell the rare items of a stream that has only a few."""
    return metric.by and metric.method == "mirror" and (metric.kind == "frequency") != bool(metric.over)


@pytest.mark.parametrize(("release", "metric"), [case for case in CASES if sends_otherwise(case.values[1])])
def test_small_streams_are_right_in_at_most_half_as_many_bytes_again(release, metric):
    simulation, rows = simulations.simulate(release, metric)
    assert simulation.traffic.bytes <= 1.5 * SAMPLES[release][metric.name]["traffic"][2]
    assert workload.misses(simulation, rows, [metric]) == {}


@pytest.mark.parametrize(("release", "metric"), [case for case in CASES if not sends_otherwise(case.values[1])])
def test_answers_and_traffic_are_as_released(release, metric):
    recorded = SAMPLES[release][metric.name]
    simulation, rows = simulations.simulate(release, metric)
    now = simulations.outcome(release, simulation, metric)
    answers = now["answers"]
    assert now["traffic"] == recorded["traffic"]
    assert workload.changed(answers, recorded["answers"], bounds=release.same_bounds or not metric.by) == {}
    assert workload.misses(simulation, rows, [metric]) == {}
    for question, (_, low, high) in recorded["answers"].items():
        assert low - 1e-6 <= answers[question][1] and answers[question][2] <= high + 1e-6, question
    if "report" in recorded:
        assert_covers(now["report"], recorded["report"], free=() if release.same_bounds else ("low", "high"))
