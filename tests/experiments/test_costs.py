"""What the methods cost when elements arrive one at a time."""

import math
from dataclasses import replace

import pytest

from tallywire.experiments import Sweep, run


@pytest.mark.parametrize(
    ("problem", "sites", "most"),
    [
        ("count", 16, 5_500),
        ("count", 256, 23_000),
        ("count", 1024, 50_000),
        ("frequency", 16, 13_000),
        ("rank", 16, 58_000),
    ],
)
def test_dithered_stays_within_its_budget_of_words(problem, sites, most):
    (row,) = run(Sweep(problem=problem, sites=sites, eps=0.01, delta=0.1, n=10**7, checks=5))
    assert row.words <= most
    assert row.miss_rate <= 0.1


@pytest.mark.parametrize(
    ("method", "eps", "power"), [("dithered", 0.02, 0.5), ("randomized", 0.05, 0.5), ("deterministic", 0.1, 1)]
)
def test_count_cost_grows_as_the_paper_says_with_the_number_of_sites(method, eps, power):
    # Steps are powers of two, so a narrow range of k would mostly measure their rounding. And k must stay well below
    # 1/eps², or broadcasts take over.
    few, many = run(Sweep(method=method, sites=[4, 128], eps=eps, delta=0.5, n=10**7, checks=1))
    assert math.log(many.words / few.words, 32) == pytest.approx(power, abs=0.15)


@pytest.mark.parametrize("method", ["dithered", "randomized", "deterministic", "sampling"])
@pytest.mark.parametrize(("problem", "arrivals"), [("count", "skewed"), ("frequency", "bursty"), ("rank", "uniform")])
def test_paced_feeding_costs_what_single_arrivals_do(problem, arrivals, method):
    sweep = Sweep(problem=problem, method=method, arrivals=arrivals, sites=3, eps=0.15, delta=0.3, n=25_000, checks=1)
    paced, single = run([sweep, replace(sweep, one_at_a_time=True)])
    assert single.words < sweep.n[0] / 4  # or there would be nothing for a batch to merge
    assert paced.words == pytest.approx(single.words, rel=0.04)
    assert paced.messages == pytest.approx(single.messages, rel=0.05)


def test_deterministic_count_costs_what_its_thresholds_add_up_to():
    reports, count = 0, 1
    while count <= 10**7 // 16:
        reports, count = reports + 1, count + int(0.02 * count) + 1
    (row,) = run(Sweep(method="deterministic", arrivals="round-robin", sites=16, eps=0.01, n=10**7, checks=1))
    assert row.words == pytest.approx(16 * reports, rel=0.025)


def test_exact_sends_every_element_by_itself_and_has_no_error():
    for row in run(Sweep(problem=["count", "frequency", "rank"], method="exact", values="tied", sites=3, n=1000)):
        assert (row.messages, row.words, row.error, row.width, row.coverage) == (1000, 1000, 0, 0, 1)


def test_a_count_is_not_fed_element_by_element():
    (row,) = run(Sweep(sites=4, eps=0.1, n=10**14))
    assert row.trace[-1].truth == 10**14
    assert row.error <= 0.1
