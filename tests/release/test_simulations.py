"""A seeded simulation gives the answers and the traffic that it gave in each release."""

import pytest

from . import simulations, workload
from .released import RELEASES
from .reports import assert_covers

SAMPLES = {release: release.load("simulations.json") for release in RELEASES}
CASES = [
    pytest.param(release, metric, id=f"{release}-{metric.name}")
    for release in RELEASES
    for metric in simulations.metrics_of(release)
]


@pytest.mark.parametrize(("release", "metric"), CASES)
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
