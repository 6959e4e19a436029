"""Pictures of rows."""

import pytest

from tallywire import ConfigError
from tallywire.experiments import Sweep, plot_cost, plot_trace, run
from tallywire.protocols import Protocol

from .support import Chatty, Inflating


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
