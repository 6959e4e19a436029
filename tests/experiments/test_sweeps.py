import csv
import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from tallywire import ConfigError, experiments
from tallywire.experiments import Sweep, render, run, table1
from tallywire.protocols import CoordinatorProtocol, Error, Protocol, Reading, SiteProtocol

from .support import EXAMPLE, FLIGHTS, ROOT


class Chatty(SiteProtocol):
    def on_element(self, element, weight):
        self.seen = [*getattr(self, "seen", []), weight][-7:]
        return [(0, weight, 0)]


class Inflating(CoordinatorProtocol):
    """Exact up to 50 elements, and then a fifth too high."""

    count = 0

    def on_message(self, site, message):
        self.count += message[1]
        return ()

    def reading(self):
        return Reading(self.count * (1.2 if self.count > 50 else 1), Error.certain(self.count / 10))


class Unsure(Inflating):
    def reading(self):
        return Reading(self.count, Error())


INFLATING = Protocol("inflating", Chatty, Inflating)


def test_the_public_names():
    assert experiments.__all__ == ["Fit", "Row", "Sweep", "plot_cost", "plot_trace", "render", "run", "table1"]


def test_a_row_reports_what_a_known_protocol_does():
    (row,) = run(Sweep(method=INFLATING, sites=2, n=200, checks=4, trials=2))
    assert (row.method, row.messages, row.words, row.space) == ("inflating", 200, 400, 7)
    assert (row.error, row.miss_rate, row.coverage, row.width) == pytest.approx((0.2, 0.75, 0.25, 0.2))
    assert [check.n for check in row.trace] == [50, 100, 150, 200]


def test_every_combination_is_run_and_progress_reaches_the_end():
    seen = []
    sweep = Sweep(problem=["count", "rank"], sites=[1, 2], values=["tied", "sorted"], n=30, trials=2)
    rows = run(sweep, progress=lambda *report: seen.append(report))
    assert [(row.elements, row.sites) for row in rows] == [(e, k) for e in ("", "tied", "sorted") for k in (1, 2)]
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == ((0, 12), (12, 12))


def test_trials_have_consecutive_seeds():
    sweep = Sweep(method="randomized", sites=2, eps=0.2, delta=0.3, n=5000, seed=5)
    first, second, both = run([sweep, replace(sweep, seed=6), replace(sweep, trials=2)])
    assert first.words != second.words
    assert both.words == (first.words + second.words) / 2


def test_a_horizon_reaches_the_metric():
    sweep = Sweep(sites=32, eps=0.2, n=50_000)
    once, always = run([sweep, replace(sweep, horizon=50_000)])
    assert always.words > once.words


def test_a_seed_repeats_whatever_the_hash_seed_and_the_extras_are_not_imported():
    code = (
        "import sys; from tallywire.experiments import *;"
        f"print(render(run(Sweep(problem='frequency', file={str(FLIGHTS)!r}, site_column='origin',"
        " value_column='dest', eps=0.1, n=5000)), 'json'));"
        "assert not {'matplotlib', 'distributed'} & set(sys.modules)"
    )
    outputs = {
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(outputs) == 1


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"problem": "sum"}, "problem must be one of"),
        ({"arrivals": [["uniform"]]}, "arrivals must be one of"),
        ({"sites": []}, "at least one"),
        ({"sites": 0}, "sites must be"),
        ({"n": [10, 1.5]}, "n must be"),
        ({"eps": "0.1"}, "eps must be"),
        ({"trials": 0}, "trials must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "quick"}, "unknown method"),
        ({"method": "no_such_module:P"}, "cannot load"),
        ({"method": "no_such_file.py:P"}, "cannot load"),
        ({"method": "math:pi"}, "no Protocol named"),
        ({"site_column": "host"}, "need a file"),
        ({"file": "-"}, "not a regular file"),
        ({"file": FLIGHTS, "problem": "rank"}, "needs a value_column"),
        ({"file": FLIGHTS, "items": "zipf"}, "takes the place"),
        ({"file": FLIGHTS, "read": {"quote": "'"}}, "no setting 'quote'"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_runs(settings, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Sweep(**settings)


def test_toml_paths_are_taken_from_the_file_and_overrides_win(tmp_path):
    (tmp_path / "mine.py").write_text(EXAMPLE.read_text())
    (tmp_path / "rows.txt").write_text("host;ms\n" + "a;1\n" * 300)
    (tmp_path / "sweep.toml").write_text(
        f'method = ["mine.py:EVERY_HUNDREDTH", "{__name__}:INFLATING"]\n'
        'file = "rows.txt"\nsite_column = "host"\nseed = 1\nread = {delimiter = ";"}\n'
    )
    rows = run(Sweep.from_toml(tmp_path / "sweep.toml", seed=2))
    assert [(row.method, row.words, row.seed) for row in rows] == [("every-hundredth", 3, 2), ("inflating", 600, 2)]


@pytest.mark.parametrize(("text", "complaint"), [("k = 4", "no setting 'k'"), ("n = [", "cannot read")])
def test_bad_toml_is_refused(tmp_path, text, complaint):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(ConfigError, match=complaint):
        Sweep.from_toml(tmp_path / "sweep.toml")


def test_a_name_stays_text_and_json_stays_valid():
    name = '=[bold]"a",\x1b[2J\n'
    rows = run(Sweep(method=Protocol(name, Chatty, Unsure), n=10))
    (record,) = json.loads(render(rows, "json"), parse_constant=pytest.fail)
    assert (record["method"], record["width"]) == (name, None)
    (record,) = csv.DictReader(render(rows, "csv").splitlines())
    assert (record["method"], record["words"]) == (r"""'=[bold]"a",\x1b[2J\n""", "20.0")
    assert r'=[bold]"a",\x1b[2J\n' in render(rows)


def test_table1_recovers_known_exponents():
    methods = [INFLATING, "deterministic"]
    linear, trivial = table1(problem="count", method=methods, sites=[1, 2, 4], eps=[0.05, 0.1], n=[500, 1000])
    assert (linear.sites, linear.eps, linear.n, linear.words) == (2, 0.1, 1000, 2000)
    assert (linear.words_k, linear.words_eps, linear.words_n, linear.space_n) == pytest.approx((0, 0, 1, 0), abs=1e-9)
    assert min(trivial.words_k, trivial.words_eps) > 0.6
    assert 0 < trivial.words_n < 0.3
    with pytest.raises(ConfigError, match="at least two"):
        table1(sites=4)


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


def test_a_window_makes_mirror_the_default_and_its_options_reach_the_metric():
    fine = Sweep(problem="rank", over="1s", eps=0.05, sites=1, n=2000, checks=2)
    default, coarse = run([fine, replace(fine, tail=0.5, precision=0.05)])
    assert default.method == "mirror"
    assert coarse.bytes < default.bytes


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rate": 10}, "rate needs over"),
        ({"over": "1m", "rate": 0}, "above 0"),
        ({"over": "soon"}, "soon"),
        ({"over": "1m", "method": "dithered"}, "dithered"),
        ({"problem": "distinct"}, "count, frequency, rank"),
    ],
)
def test_a_mistake_about_a_window_is_named(settings, cause):
    with pytest.raises(ConfigError, match=cause):
        Sweep(**settings)
