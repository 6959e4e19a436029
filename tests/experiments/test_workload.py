"""Arrival patterns, generated elements, and a user's own file."""

import tracemalloc

import numpy as np
import pytest

from tallywire import ConfigError, InputError
from tallywire.experiments import Sweep, run
from tallywire.experiments.workload import ARRIVALS, ITEMS, VALUES

SPANS = [(0, 1), (1, 8), (8, 1003), (1003, 20_000)]


def pattern(name, seed=0, k=16):
    return ARRIVALS[name](k, 0.025, np.random.default_rng(seed))


@pytest.mark.parametrize("k", [1, 16])
@pytest.mark.parametrize("name", ARRIVALS)
def test_shares_describe_the_same_stream_as_sites(name, k):
    one, other = pattern(name, k=k), pattern(name, k=k)
    for start, stop in SPANS:
        sites = one.sites(start, stop)
        assert len(sites) == stop - start
        assert np.bincount(sites, minlength=k).tolist() == other.shares(start, stop).tolist()


def test_patterns_have_their_shapes():
    assert pattern("round-robin").sites(14, 18).tolist() == [14, 15, 0, 1]
    assert pattern("one-site").shares(0, 500).tolist() == [500] + [0] * 15
    assert pattern("uniform").shares(0, 160_000) == pytest.approx([10_000] * 16, rel=0.05)
    skewed = pattern("skewed").shares(0, 10**6)
    assert skewed[0] / skewed == pytest.approx(range(1, 17), rel=0.05)
    assert 20 < np.count_nonzero(np.diff(pattern("bursty").sites(0, 20_000))) < 200


def test_the_one_way_hard_input_is_one_random_site_or_round_robin():
    streams = [pattern("hard-one-way", seed).shares(0, 160).tolist() for seed in range(100)]
    lone = [shares.index(160) for shares in streams if shares != [10] * 16]
    assert 35 < len(lone) < 65
    assert len(set(lone)) > 8


def test_the_two_way_hard_input_gives_powers_of_two_to_about_half_the_sites():
    k, subrounds = 16, 5
    runs = pattern("hard-two-way")._runs
    rounds = {}
    while (burst := next(runs))[1] < 2**20:
        rounds.setdefault(burst[1], []).append(burst[0])
    assert list(rounds) == [2**power for power in range(20)]
    possible = {(k // 2 - 4) * subrounds + 8 * larger for larger in range(subrounds + 1)}
    sizes = set(map(len, rounds.values()))
    assert len(sizes) > 1
    assert sizes <= possible


def test_elements_have_their_shapes():
    made = {name: make(np.arange(5000), 5000, np.random.default_rng(0)) for name, make in (ITEMS | VALUES).items()}
    assert np.mean(made["zipf"] == 1) == pytest.approx(0.179, abs=0.02)
    assert len(set(made["distinct"])) == 5000
    assert (np.diff(made["sorted"]) > 0).all()
    assert made["drifting"][2500:].mean() - made["drifting"][:2500].mean() == pytest.approx(0.5, abs=0.03)
    assert (made["periodic"][:1024] == made["periodic"][1024:2048]).all()
    assert len(set(made["tied"])) < 20


def test_the_exact_answers_agree_with_the_exact_method_on_every_kind_of_element():
    sweep = Sweep(problem=["frequency", "rank"], method="exact", items=[*ITEMS], values=[*VALUES], n=500, checks=4)
    assert [(row.elements, row.error) for row in run(sweep)] == [(name, 0) for name in ITEMS | VALUES]


def test_the_traced_rank_is_near_the_median():
    (row,) = run(Sweep(problem="rank", values="sorted", sites=2, eps=0.2, n=100_000, checks=20))
    assert [check.truth / check.n for check in row.trace] == pytest.approx([0.5] * 20, abs=0.01)


def test_a_long_count_takes_little_memory():
    tracemalloc.start()
    try:
        run(Sweep(arrivals=["uniform", "bursty"], sites=2, eps=0.3, n=10**8, checks=1))
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("host,ms\n" + "a,1\nb,2\nc,2\na,slow\n,2\n" * 40)
    return path


def test_a_file_gives_its_sites_its_length_and_its_elements(table):
    problems = ["count", "frequency", "rank"]
    rows = run(Sweep(problem=problems, method="exact", file=table, site_column="host", value_column="ms"))
    assert [(row.sites, row.n, row.skipped, row.error) for row in rows] == [
        (3, 160, 40, 0),
        (3, 160, 40, 0),
        (3, 120, 80, 0),
    ]
    assert [row.trace[-1].truth for row in rows] == [160, 80, 40]


def test_a_file_may_be_cut_short_and_spread_over_other_sites(table):
    spread, folded = run([Sweep(file=table, arrivals="skewed"), Sweep(file=table, site_column="host", sites=2, n=50)])
    assert (spread.sites, spread.n, folded.sites, folded.words) == (16, 200, 2, 50)


def test_a_file_that_cannot_serve_is_refused(table):
    with pytest.raises(ConfigError, match="has 200 usable rows"):
        run(Sweep(file=table, n=201))
    with pytest.raises(InputError, match="seconds"):
        run(Sweep(problem="rank", file=table, value_column="seconds"))
    table.write_text("host,ms\n")
    with pytest.raises(InputError, match="no usable rows"):
        run(Sweep(file=table, site_column="host"))
