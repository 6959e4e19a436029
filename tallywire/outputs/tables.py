"""A report as the tables of `run` and `query`: one for each metric, then the sites and the traffic.

Every cell is a `Text`, never a string, so rich reads no markup in it. Only the columns of
users' text give way when the terminal is narrow; a number is never cut.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from .. import limits
from . import figures, formatting, notes, panels
from .figures import Document, Figure
from .formatting import printable, shown

_NUMBER_CHARS = 9  # so that the tables of a report mostly line up

#: For the queries of `--ask`. The others count elements.
_ASKED_STYLES = {"rate": figures.rate_style} | dict.fromkeys(
    ("quantile", "sum", "mean", "min", "max"), figures.value_style
)


class _TableRow(NamedTuple):
    """A row of a metric's table. Without a figure it is a heading within the table."""

    name: Text
    figure: Figure | None = None


class _RowGroup(NamedTuple):
    """The rows of the whole metric, or of one label or site."""

    name: Text
    rows: Sequence[_TableRow]


def render(report: Document, width: int = 80) -> RenderableType:
    """A file's metrics keep the order of their flags."""
    parts: list[RenderableType] = list(panels.overview_lines(report, width, limits.PAGE_ROWS))
    parts += [Text()] if parts else []
    shown_metrics = figures.shown_metrics(report) or report["metrics"]
    for name in shown_metrics if "overview" in report else filter(shown_metrics.__contains__, report["metrics"]):
        metric = shown_metrics[name]
        unlisted = [Text(line, "dim") for line in [notes.unlisted_line(metric)] if line]
        parts += [*_heading(name, metric), _table(metric), *unlisted, *_notes(notes.metric_notes(metric)), Text()]
    if not report["metrics"]:
        parts += [Text("There are no metrics yet. They appear when a site declares them."), Text()]
    warnings = [
        *notes.problem_lines(report),
        *notes.site_notes(report),
        *notes.skipped_lines(report.get("skipped", ())),
    ]
    return Group(*parts, _totals(report), *_notes(warnings))


def fitted(report: Document, console: Console) -> RenderableType:
    """The tables if they fit on a screen or two, and else a summary that does."""
    labels = sum(len(metric.get("labels", ())) for metric in report["metrics"].values())
    if (
        labels < limits.QUERY_LINES
        and len(console.render_lines(full := render(report, console.width))) <= limits.QUERY_LINES
    ):
        return full
    first = list(_notes(notes.problem_lines(report)[: limits.PAGE_ROWS]))
    last = [
        *panels.sites_and_traffic(report),
        Text("This is a summary. --all gives every row, with its bounds.", "dim"),
    ]
    room = limits.QUERY_LINES - len(first) - len(last) - 2
    lines = panels.summary(report, console.width, room)
    cut = [Text(f"({len(lines) - room:,} more lines; narrow it with --metric or --where)", "dim")] * (len(lines) > room)
    return Group(*first, *lines[:room], *cut, Text(), *last)


def _heading(name: str, metric: Document) -> Iterator[Text]:
    yield Text.assemble((shown(name), "bold cyan"), "  ", (notes.setting_line(metric), "dim"))
    if metric.get("description"):
        yield Text(shown(metric["description"], limits.SENTENCE_CHARS))
    if scope := notes.scope_line(metric):
        yield Text(scope, "cyan")
    if metric.get("window"):
        yield Text(notes.window_line(metric), "dim")


def _table(metric: Document) -> Table:
    groups = list(_groups(metric))
    answers = [row.figure for group in groups for row in group.rows if row.figure and row.figure.bounds]
    has_bounds = metric["method"] != "exact" or any(figure.formatted and figure.formatted.range for figure in answers)
    checks = [figure.bounds for figure in answers if figure.bounds and "exact" in figure.bounds]
    has_names = len(groups) > 1
    table = _empty_table()
    if has_names:
        table.add_column(Text(_joined(figures.label_heads(metric))), overflow="fold")
    table.add_column(overflow="fold", min_width=None if has_names else 12)
    for heading in (*(("estimate", "low", "high") if has_bounds else ("value",)), *(("exact",) if checks else ())):
        table.add_column(Text(heading.rjust(_NUMBER_CHARS)), justify="right", no_wrap=True)
    if any(map(figures.outside, checks)):
        table.add_column(no_wrap=True)
    for group in groups:
        for index, row in enumerate(group.rows or [_TableRow(Text())]):
            name = [Text() if index else group.name] if has_names else []
            table.add_row(*name, row.name, *_cells(row.figure, has_bounds))
    return table


def _empty_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), header_style="dim", border_style="dim")


def _joined(names: Sequence[str]) -> str:
    return " ".join(shown(name, limits.CELL_LABEL_CHARS) for name in names)


def _groups(metric: Document) -> Iterator[_RowGroup]:
    yield _RowGroup(Text("(all)", "italic"), list(_rows(metric, metric)))
    for key, section in figures.largest_labels(metric):
        yield _RowGroup(Text(_joined(figures.label_values(metric, key, section))), list(_rows(metric, section)))
    if more := metric.get("more_labels"):
        yield _RowGroup(Text(f"({more:,} more)", "dim italic"), [])
    if figures.overflows(metric):
        yield _RowGroup(Text("(overflow)", "italic yellow"), list(_rows(metric, metric["overflow"])))
    for site, section in metric.get("sites", {}).items():
        yield _RowGroup(
            Text.assemble(("site ", "italic"), shown(site, limits.CELL_LABEL_CHARS)), list(_rows(metric, section))
        )


def _rows(metric: Document, section: Document) -> Iterator[_TableRow]:
    for figure in figures.figures(metric, section):
        yield _TableRow(Text(figure.name, "italic"), figure)
    yield from _items(metric, section.get("top", ()))
    for value, bounds in section.get("ranks", {}).items():
        yield _TableRow(
            Text(f"count below {shown(value)}", "italic"), Figure(value, bounds, figures.count_style(metric))
        )
    if section.get("frequencies"):
        yield _TableRow(Text("asked for:", "italic"))
        yield from _items(metric, section["frequencies"])
    for share, rows in section.get("heavy_hitters", {}).items():
        yield _TableRow(Text(f"may reach {formatting.percent(float(share))}:{'' if rows else ' none'}", "italic"))
        yield from _items(metric, rows)
    for question, answer in section.get("asked", {}).items():
        if isinstance(answer, list) or question not in section:  # a rate or a mean may be there already
            yield from _asked(metric, question, answer)


def _asked(metric: Document, question: str, answer: Any) -> Iterator[_TableRow]:
    """An answer is bounds, nothing, a list of items or a list of labels."""
    name = Text(shown(question), "italic")
    if not isinstance(answer, list):
        style = _ASKED_STYLES.get(question.partition("=")[0], figures.count_style)(metric)
        yield _TableRow(name, Figure(question, answer, style))
        return
    yield _TableRow(name.append(":" if answer else ": none"))
    yield from _items(metric, [row for row in answer if isinstance(row, dict)])
    yield from (_TableRow(Text(f"  {shown(label)}")) for label in answer if not isinstance(label, dict))


def _items(metric: Document, rows: Sequence[Document]) -> Iterator[_TableRow]:
    return (_TableRow(Text(f"  {figure.name}"), figure) for figure in figures.items(metric, rows, limits.CELL_CHARS))


def _cells(figure: Figure | None, has_bounds: bool) -> list[Text]:
    if figure is None:
        return []
    formatted = figure.formatted
    if formatted is None or figure.bounds is None:
        return [Text("no data", "dim")]
    cells = [Text(formatted.value, "bold")]
    if has_bounds:
        cells += [
            Text(bound, "yellow" if figure.bounds.get("wide") else "") for bound in (formatted.low, formatted.high)
        ]
    if formatted.exact is None:
        return cells
    if figures.outside(figure.bounds):
        return [*cells, Text(formatted.exact, "bold red"), Text("!", "bold red")]
    return [*cells, Text(formatted.exact, "green")]


def _totals(report: Document) -> Table:
    lines = {} if report.get("rows") is None else {"Rows": f"{report['rows']:,}"}
    is_exact = all(metric["method"] == "exact" for metric in report["metrics"].values())
    # Whoever reads a file at one site wants its answers, and has no traffic to save.
    if not (lines and ("format" in report or (is_exact and len(report["sites"]) <= 1))):
        lines |= {"Sites": notes.sites_line(report)} | notes.traffic_lines(report)
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, line in lines.items():
        grid.add_row(Text(name), Text(line))
    return grid


def _notes(lines: Sequence[str]) -> Iterator[Text]:
    return (Text(line, "yellow") for line in lines)


# What `run` says about its files, below the answers: what it assumed, and in a first report their columns.


# The columns of a web server's log are always much the same, so their names are enough.
_WEB_LOGS = ("access", "w3c")


def input_summary(report: Document) -> Iterator[RenderableType]:
    """Parts to print in turn. A `Text` is one line, which the terminal may wrap but we do not."""
    for note in report.get("assumed", ()):
        yield Text(f"Assumed in {printable(note)}", "yellow")
    if report.get("columns") and report["format"] != "lines":
        yield Text()
        yield _column_names(report) if report["format"] in _WEB_LOGS else _column_table(report)
    if report.get("next"):
        yield Text()
        yield Text.assemble("Go on with:  ", (printable(report["next"]), "bold"))


def _column_names(report: Document) -> Text:
    return Text("Columns: " + ", ".join(shown(column["name"]) for column in report["columns"]))


def _column_table(report: Document) -> Table:
    table = _empty_table()
    for heading in ("column", "holds", "such as"):
        table.add_column(heading, overflow="fold")
    for column in report["columns"]:
        examples = "  ".join(shown(example, limits.EXAMPLE_CHARS) for example in column["examples"])
        table.add_row(Text(printable(column["name"]), "bold cyan"), Text(column["holds"]), Text(examples))
    if report["unlisted_columns"]:
        table.add_row(Text(f"({report['unlisted_columns']:,} more)", "dim italic"))
    return table
