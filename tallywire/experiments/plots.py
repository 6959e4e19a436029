"""Pictures of rows. Figures are made without pyplot, so they need no display and touch no global state."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import limits
from ..errors import ConfigError
from ..outputs.formatting import printable
from .problems import PROBLEMS
from .runner import SETTINGS, Row
from .sweep import METHODS
from .workload import Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PlotPath = str | os.PathLike[str] | None

_AXES = {"sites": "sites, k", "eps": "eps", "n": "elements, N"}
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#777777", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito
_MARKERS = "os^DvPX*"
_DASHES = ("-", "--", ":", "-.")
_DPI = 110


def plot_cost(rows: Sequence[Row], path: _PlotPath = None) -> "Figure":
    """Words against each of k, eps and N that varies, with a panel for each problem. Saved to `path`, if given."""
    varied = [axis for axis in _AXES if _varies(rows, axis)]
    if not varied:
        raise ConfigError("a cost plot needs more than one value of sites, eps or n")
    problems = list(dict.fromkeys(row.problem for row in rows))
    methods = list(dict.fromkeys([*METHODS, *(row.method for row in rows)]))
    figure = _figure(max(6, 3.2 * len(problems)), 0.7 + 2.8 * len(varied))
    panels = figure.subplots(len(varied), len(problems), sharey="row", squeeze=False)
    legend: dict[str, Any] = {}
    for line, axis in zip(panels, varied, strict=True):
        for panel, problem in zip(line, problems, strict=True):
            own = [row for row in rows if row.problem == problem]
            legend |= _draw_costs(panel, own, axis, methods)
        line[0].set_ylabel("words sent")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(problems) + 1, frameon=False)
    _state_shared_settings(figure, rows)
    return _saved(figure, path)


def plot_trace(rows: Row | Sequence[Row], path: _PlotPath = None) -> "Figure":
    """For each row's first trial, one query's estimate and bounds against the truth, and the same as an error."""
    rows = [rows] if isinstance(rows, Row) else rows
    if not 0 < len(rows) <= limits.PLOTTED_TRACES:
        raise ConfigError(f"a trace plot shows from 1 to {limits.PLOTTED_TRACES} rows, not {len(rows)}")
    figure = _figure(9.6, 0.7 + 2.6 * len(rows))
    differing = [name for name in SETTINGS if _varies(rows, name)]
    for (whole, relative), row in zip(figure.subplots(len(rows), 2, squeeze=False), rows, strict=True):
        _draw_trace(whole, relative, row)
        whole.set_title(_text(f"{row.method} {_describe(row, differing)}".strip()))
    figure.legend(*relative.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    _state_shared_settings(figure, rows)
    return _saved(figure, path)


def check_destination(path: Path) -> None:
    """Fail now rather than after a long sweep."""
    kinds = _figure(1, 1).canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise ConfigError(f"a plot's name must end in a picture format such as .png, .svg or .pdf, not {path.name!r}")
    if not path.parent.is_dir():
        raise ConfigError(f"cannot write {str(path)!r}: there is no such directory")


def _draw_costs(panel: "Axes", rows: Sequence[Row], axis: str, methods: Sequence[str]) -> dict[str, Any]:
    """One problem's lines. Return them by their names in the legend."""
    lines = {}
    for (method, others), (variant, points) in _series(rows, axis).items():
        index = methods.index(method) % len(_COLOURS)
        (line,) = panel.plot([getattr(row, axis) for row in points], [row.words for row in points])
        line.set(color=_COLOURS[index], marker=_MARKERS[index], linestyle=_DASHES[variant % len(_DASHES)])
        lines[_text(f"{method} {others}".strip())] = line
    panel.set(xscale="log", yscale="log", xlabel=_AXES[axis], title=rows[0].problem)
    ticks = sorted({getattr(row, axis) for row in rows})
    panel.set_xticks(ticks, [_number(tick) for tick in ticks])
    panel.set_xticks([], minor=True)
    _tidy(panel)
    return lines


def _draw_trace(whole: "Axes", relative: "Axes", row: Row) -> None:
    n, truth, *answers = np.array(row.trace, float).T
    sizes = n
    if row.over and row.rate:
        sizes = np.array([Window(row.over, row.rate).size_after(check.n) for check in row.trace])
    errors = [(answer - truth) / sizes for answer in answers]
    for panel, exact, (value, low, high) in ((whole, truth, answers), (relative, 0 * n, errors)):
        panel.fill_between(n, low, high, color=_COLOURS[0], alpha=0.2, lw=0, label="bounds")
        panel.plot(n, value, color=_COLOURS[0], lw=1.2, label="estimate")
        panel.plot(n, exact, color="black", lw=0.8, label="truth")
        panel.set_xlabel("elements so far, n")
        panel.locator_params(axis="x", nbins=5)  # long numbers would run into each other
        _tidy(panel)
    whole.set_ylabel(PROBLEMS[row.problem].traced)
    relative.hlines([-row.eps, row.eps], 0, row.n, color=_COLOURS[1], ls="--", lw=1, label="± eps")
    relative.set(ylabel=f"(answer − truth) / {'window' if row.over else 'n'}", title=f"{row.words:,.0f} words")


def _state_shared_settings(figure: "Figure", rows: Sequence[Row]) -> None:
    shared = [name for name in SETTINGS if len({getattr(row, name) for row in rows}) == 1]
    figure.suptitle(_text(_describe(rows[0], shared)), fontsize="medium")


def _series(rows: Sequence[Row], axis: str) -> dict[tuple[str, str], tuple[int, list[Row]]]:
    """The rows that differ only along the axis, by method and other settings, and the number of those settings."""
    others = [name for name in SETTINGS if name != axis and _varies(rows, name)]
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in sorted(rows, key=lambda row: getattr(row, axis)):
        groups.setdefault((row.method, _describe(row, others)), []).append(row)
    # A lone point beside full lines belongs to the sweep along another axis.
    lines = {key: points for key, points in groups.items() if len(points) > 1} or groups
    variants = list(dict.fromkeys(rest for _, rest in lines))
    return {key: (variants.index(key[1]), points) for key, points in lines.items()}


def _varies(rows: Sequence[Row], name: str) -> bool:
    """Within a problem, that is: each problem has elements of its own kind."""
    return len({(row.problem, getattr(row, name)) for row in rows}) > len({row.problem for row in rows})


def _describe(row: Row, names: Sequence[str]) -> str:
    values = {name: getattr(row, name) for name in names}
    return ", ".join(f"{name}={_number(value)}" for name, value in values.items() if value)


def _number(value: Any) -> str:
    return str(value) if isinstance(value, str) else f"{value:,}".removesuffix(".0")


def _text(text: str) -> str:
    """Between dollar signs, matplotlib would read a formula."""
    return printable(text).replace("$", r"\$")


def _tidy(panel: "Axes") -> None:
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)


def _figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ConfigError("plots need matplotlib: pip install 'tallywire[plot]'") from None
    return Figure((width, height), _DPI, layout="constrained")


def _saved(figure: "Figure", path: _PlotPath) -> "Figure":
    if path is not None:
        check_destination(Path(path))
        try:
            figure.savefig(Path(path))
        except OSError as error:
            raise ConfigError(f"cannot write {os.fspath(path)!r}: {error.strerror}") from None
    return figure
