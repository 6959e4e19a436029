import csv
import json
import runpy
import sys

import pytest

from tallywire import ConfigError
from tallywire.experiments import Sweep, plot_cost, plot_trace, render, run
from tallywire.protocols import Protocol

from .support import EXAMPLE, ROOT
from .test_sweeps import Chatty, Inflating


def test_flags_give_the_rows_that_python_does(command):
    rows = run(Sweep(problem="rank", sites=[2, 3, 4], eps=0.2, n=100, values="tied", seed=3, trials=2, horizon=1000))
    flags = "--problem rank -k 2,3 -k 4 --eps 0.2 -n 1e2 --values tied --seed 3 --trials 2 --horizon 1e3"
    assert command(*flags.split()) == render(rows)


def test_the_example_sweep_runs_with_flags_over_it(command):
    text = command("--config", ROOT / "examples" / "sweep.toml", "-n", 100, "--checks", 1, "--csv")
    records = list(csv.DictReader(text.splitlines()))
    assert len(records) == 12
    assert {(record["n"], record["arrivals"]) for record in records} == {("100", "bursty")}


def test_table1_as_json(command):
    flags = "--table1 --json --problem count -k 1,2 --eps 0.2,0.4 -n 50,100 --method"
    fits = json.loads(command(*flags.split(), "exact"))
    assert [(fit["method"], round(fit["words_n"], 6)) for fit in fits] == [("exact", 1)]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("-n many", "takes numbers"),
        ("-n 1,000", "commas separate"),
        ("-n inf", "n must be"),
        ("--json --csv", "choose one"),
        ("--table1 --plot cost.png", "takes no"),
        ("--plot cost.txt", "picture format"),
        ("--trace no/such/trace.png", "no such directory"),
        ("--config no-such.toml", "cannot read"),
    ],
)
def test_bad_flags_are_refused(command, flags, complaint):
    with pytest.raises(ConfigError, match=complaint):
        command(*flags.split())


@pytest.mark.parametrize(
    ("module", "flags", "extra"),
    [("matplotlib.figure", "--plot cost.png", "plot"), ("distributed", "--scheduler tcp://127.0.0.1:0", "dask")],
)
def test_a_missing_extra_is_named(command, monkeypatch, module, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=rf"tallywire\[{extra}\]"):
        command(*flags.split())


def test_plots_are_written(command, tmp_path):
    command("-n", "100,200", "--plot", tmp_path / "cost.png", "--trace", tmp_path / "trace.svg")
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "trace.svg").read_text()


def test_plots_show_the_rows_and_take_a_name_as_text(tmp_path):
    rows = run(Sweep(method=Protocol(r"$\nope{$", Chatty, Inflating), sites=[2, 1], n=[200, 100], checks=2))
    by_sites, by_n = plot_cost(rows).axes
    assert [line.get_xydata().tolist() for line in by_sites.lines] == [[[1, 400], [2, 400]], [[1, 200], [2, 200]]]
    assert [line.get_xydata().tolist() for line in by_n.lines] == [[[100, 200], [200, 400]]] * 2
    whole, relative = plot_trace(rows[1], tmp_path / "trace.png").axes
    assert [line.get_ydata().tolist() for line in whole.lines] == [[50, 120], [50, 100]]
    assert relative.lines[0].get_ydata() == pytest.approx([0, 0.2])
    with pytest.raises(ConfigError, match="more than one value"):
        plot_cost(rows[:1])


def test_the_scripted_example_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE)])
    rows = runpy.run_path(str(EXAMPLE), run_name="__main__")["rows"]
    assert capsys.readouterr().out.count("every-hundredth") == 2
    assert min(rows[-3:], key=lambda row: row.words).method == "dithered"
