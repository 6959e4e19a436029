"""What the methods cost when elements arrive one at a time, and how their answers are scored."""

import math
from dataclasses import replace

import pytest

from tallywire.experiments import Sweep, run


@pytest.mark.parametrize(
    ("problem", "sites", "most"),
    [
        ("count", 16, 5_500),
        ("count", 256, 23_000),
        pytest.param("count", 1024, 50_000, marks=pytest.mark.slow),
        pytest.param("frequency", 16, 13_000, marks=pytest.mark.slow),
        pytest.param("rank", 16, 58_000, marks=pytest.mark.slow),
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


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_the_exact_method_agrees_with_the_experiments_own_window(one_at_a_time):
    settings = {"over": "5s", "rate": 20, "n": 450, "sites": 3, "checks": 15, "one_at_a_time": one_at_a_time}
    rows = run(Sweep(problem=["count", "frequency", "rank"], method="exact", **settings))
    assert [(row.error, row.coverage, row.over, row.rate) for row in rows] == [(0, 1, 5, 20)] * 3
    assert [check.truth for check in rows[0].trace[:6]] == [30, 60, 90, 100, 90, 100]  # five panes of 20


@pytest.mark.parametrize("over", [None, "2s"])
def test_mirror_keeps_its_promises_with_and_without_a_window(over):
    rows = run(Sweep(problem=["count", "frequency", "rank"], method="mirror", over=over, eps=0.05, sites=2, n=6000))
    assert [(row.miss_rate, row.coverage) for row in rows] == [(0, 1)] * 3
    assert all(row.error > 0 and row.messages < row.n / 4 for row in rows)
