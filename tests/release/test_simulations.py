"""A seeded simulation gives the answers and the traffic that it gave in the release."""

import pytest

from . import released, workload
from .simulations import simulate

SAMPLE = released.load("simulations.json")


@pytest.mark.parametrize("metric", workload.METRICS, ids=lambda metric: metric.name)
def test_answers_and_traffic_are_as_released(metric):
    recorded = SAMPLE[metric.name]
    simulation, rows = simulate(metric)
    answers = workload.answers_of(simulation, [metric])
    assert list(simulation.traffic) == recorded["traffic"]
    assert workload.changed_values(answers, recorded["answers"]) == {}
    assert workload.misses(simulation, rows, [metric]) == {}
    for question, (_, low, high) in recorded["answers"].items():
        if metric.by:  # a sum of streams, whose bounds may have become narrower
            assert low - 1e-6 <= answers[question][1] and answers[question][2] <= high + 1e-6, question
        else:
            assert answers[question][1:] == pytest.approx((low, high)), question
