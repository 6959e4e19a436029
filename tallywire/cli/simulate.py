"""`tallywire simulate`: flags become the settings of a sweep. A flag that is not given leaves its setting alone."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import ConfigError

Many = list[str] | None
Text = str | None

_SWEEP = "What to sweep (repeat a flag, or use commas)"
_SLIDING = "Sliding windows and mirror"
_TRIALS = "Trials"
_FILE = "Your own file"
_OUTPUT = "Output"


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_METHODS = (
    "dithered (default), mirror (default with --over), randomized, deterministic, sampling, exact,"
    " module:attribute or path.py:attribute."
)
_ARRIVALS = "uniform (default), round-robin, one-site, skewed, bursty, hard-one-way or hard-two-way."


def simulate(
    problem: Annotated[Many, _option(_SWEEP, "NAME", "count (default), frequency or rank.")] = None,
    method: Annotated[Many, _option(_SWEEP, "NAME", _METHODS)] = None,
    sites: Annotated[Many, _option(_SWEEP, "K", "Number of sites; 16 by default.", "--sites", "-k")] = None,
    eps: Annotated[Many, _option(_SWEEP, "E", "Error as a share of n; 0.01 by default.")] = None,
    delta: Annotated[Many, _option(_SWEEP, "D", "Chance that a query misses it; 0.01 by default.")] = None,
    n: Annotated[Many, _option(_SWEEP, "N", "Number of elements; 1e6 by default.", "--n", "-n")] = None,
    arrivals: Annotated[Many, _option(_SWEEP, "NAME", _ARRIVALS)] = None,
    items: Annotated[Many, _option(_SWEEP, "NAME", "zipf (default) or distinct.")] = None,
    values: Annotated[Many, _option(_SWEEP, "NAME", "drifting (default), sorted, periodic or tied.")] = None,
    over: Annotated[Text, _option(_SLIDING, "DURATION", "Track a sliding window, such as 5m.")] = None,
    rate: Annotated[float | None, _option(_SLIDING, "R", "Elements a second, with --over; 1000 by default.")] = None,
    tail: Annotated[float | None, _option(_SLIDING, "T", "Error as a share of the tail; 0.1 by default.")] = None,
    precision: Annotated[float | None, _option(_SLIDING, "P", "Relative error of a value; 0.01 by default.")] = None,
    config: Annotated[Path | None, _option(_TRIALS, "FILE.toml", "Read the settings; flags override them.")] = None,
    table1: Annotated[bool, _option(_TRIALS, None, "Measure the paper's Table 1, with exponents.", "--table1")] = False,
    trials: Annotated[int | None, _option(_TRIALS, "T", "Trials of each case; 1 by default.")] = None,
    seed: Annotated[int | None, _option(_TRIALS, "S", "Seed of the first trial; 0 by default.")] = None,
    horizon: Annotated[Text, _option(_TRIALS, "N", "Ask for the guarantee at all times up to N.")] = None,
    checks: Annotated[int | None, _option(_TRIALS, "C", "Times at which answers are checked; 50 by default.")] = None,
    one_at_a_time: Annotated[bool, _option(_TRIALS, None, "One call per element. Slow.", "--one-at-a-time")] = False,
    scheduler: Annotated[Text, _option(_TRIALS, "ADDRESS", "Run the trials on this Dask cluster.")] = None,
    file: Annotated[Path | None, _option(_FILE, "PATH", "Take the elements from this file.")] = None,
    site_column: Annotated[Text, _option(_FILE, "COLUMN", "Each row's site.", "--site-column", "--site-by")] = None,
    value_column: Annotated[Text, _option(_FILE, "COLUMN", "Each row's item or value.")] = None,
    format: Annotated[Text, _option(_FILE, "NAME", "csv, tsv, jsonl, access or lines; detected by default.")] = None,
    encoding: Annotated[Text, _option(_FILE, "NAME", "Such as utf-16 or cp1252.")] = None,
    delimiter: Annotated[Text, _option(_FILE, "CHAR", "What separates the columns.")] = None,
    decimal: Annotated[Text, _option(_FILE, "CHAR", "The decimal mark.")] = None,
    header_line: Annotated[int | None, _option(_FILE, "LINE", "The line that names the columns.")] = None,
    json: Annotated[bool, _option(_OUTPUT, None, "Print JSON.", "--json")] = False,
    csv: Annotated[bool, _option(_OUTPUT, None, "Print CSV.", "--csv")] = False,
    plot: Annotated[Path | None, _option(_OUTPUT, "PATH", "Draw words against k, eps and N.")] = None,
    trace: Annotated[Path | None, _option(_OUTPUT, "PATH", "Draw estimate, bounds and truth over time.")] = None,
) -> None:
    """Measure the cost and the error of the methods over seeded trials."""
    from .. import experiments
    from ..experiments.plots import check_destination

    if json and csv:
        raise ConfigError("choose one of --json and --csv")
    if table1 and (config or plot or trace):
        raise ConfigError("--table1 takes no --config, --plot or --trace")
    for path in filter(None, (plot, trace)):
        check_destination(path)
    names = {"problem": problem, "method": method, "arrivals": arrivals, "items": items, "values": values}
    numbers = {"sites": sites, "eps": eps, "delta": delta, "n": n}
    read = _given(format=format, encoding=encoding, delimiter=delimiter, decimal=decimal, header_line=header_line)
    settings = _given(
        **{name: _split(texts) for name, texts in names.items() if texts},
        **{name: [_number(name, text) for text in _split(texts)] for name, texts in numbers.items() if texts},
        horizon=None if horizon is None else _number("horizon", horizon),
        over=over,
        rate=rate,
        tail=tail,
        precision=precision,
        trials=trials,
        seed=seed,
        checks=checks,
        one_at_a_time=one_at_a_time or None,
        file=file,
        site_column=site_column,
        value_column=value_column,
        read=read or None,
    )
    output = "json" if json else "csv" if csv else "table"
    if table1:
        with _progress() as progress:
            fits = experiments.table1(progress=progress, scheduler=scheduler, **settings)
        sys.stdout.write(experiments.render(fits, output))
        return
    sweep = experiments.Sweep.from_toml(config, **settings) if config else experiments.Sweep(**settings)
    with _progress() as progress:
        rows = experiments.run(sweep, progress=progress, scheduler=scheduler)
    sys.stdout.write(experiments.render(rows, output))
    if plot:
        experiments.plot_cost(rows, plot)
    if trace:
        experiments.plot_trace(rows, trace)


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _split(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _number(name: str, text: str) -> int | float:
    try:
        number = float(text)
    except ValueError:
        raise ConfigError(f"--{name} takes numbers such as 64, 0.01 or 1e7, not {text!r}") from None
    if len(text) > 1 and text.startswith("0") and text.isdigit():
        raise ConfigError(f"commas separate the values of --{name}, so write 1000000 or 1e6 without them")
    return int(Decimal(text)) if number and number.is_integer() else number


@contextmanager
def _progress() -> Iterator[Callable[[float, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = "trials", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
