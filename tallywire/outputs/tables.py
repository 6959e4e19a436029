"""A report as tables: one for each metric, then the sites and the traffic.

Every cell is a `Text`, never a string, so rich reads no markup in it. Only the columns of
users' text give way when the terminal is narrow; a number is never cut.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from . import notes, numbers
from .notes import Document, skipped_lines
from .text import shown

__all__ = ["render", "skipped_lines"]

_LABEL_CHARS = 32


class _Row(NamedTuple):
    name: Text
    bounds: Document | None = None
    counting: bool = True


def render(report: Document, *, most: int | None = None) -> RenderableType:
    """`most` limits the labels of a metric and the items of each list, for a screen that cannot scroll."""
    parts: list[RenderableType] = []
    for name, metric in report["metrics"].items():
        parts += [*_heading(name, metric), _table(metric, most), *_notes(notes.metric_notes(metric)), Text()]
    warnings = [*notes.site_notes(report), *skipped_lines(report.get("skipped", ()))]
    return Group(*parts, _totals(report), *_notes(warnings))


def _heading(name: str, metric: Document) -> Iterator[Text]:
    yield Text.assemble((shown(name), "bold cyan"), "  ", (notes.setting_line(metric), "dim"))
    if metric.get("window"):
        yield Text(notes.window_line(metric["window"]), "dim")


def _table(metric: Document, most: int | None) -> Table:
    sections = [(name, list(_rows(scope, most)) if scope else []) for name, scope in _sections(metric, most)]
    checked = any(row.bounds and "exact" in row.bounds for _, rows in sections for row in rows)
    cells = [[_cells(row, checked) for row in rows] for _, rows in sections]
    labelled = "by" in metric
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), header_style="dim", border_style="dim")
    if labelled:
        table.add_column(Text(shown(metric["by"], _LABEL_CHARS)), overflow="fold")
    table.add_column(overflow="fold", min_width=None if labelled else 12)
    for heading in ("estimate", "low", "high", "exact")[: 3 + checked]:
        table.add_column(Text(heading.rjust(9)), justify="right", no_wrap=True)
    if any(row.bounds and notes.outside(row.bounds) for _, rows in sections for row in rows):
        table.add_column(no_wrap=True)
    for (name, _), lines in zip(sections, cells, strict=True):
        for index, line in enumerate(lines or [[]]):
            table.add_row(*([Text() if index else name] if labelled else []), *line)
    return table


def _sections(metric: Document, most: int | None) -> Iterator[tuple[Text, Document | None]]:
    yield Text("(all)", "italic"), metric
    labels = notes.largest_labels(metric)
    for label, scope in labels[:most]:
        yield Text(shown(label, _LABEL_CHARS)), scope
    if most is not None and len(labels) > most:
        yield Text(f"({len(labels) - most:,} more)", "dim italic"), None
    if notes.overflows(metric):
        yield Text("(overflow)", "italic yellow"), metric["overflow"]


def _rows(scope: Document, most: int | None) -> Iterator[_Row]:
    yield _Row(Text("count", "italic"), scope["count"])
    yield from _items(scope.get("top", ()), most)
    for share, bounds in scope.get("quantiles", {}).items():
        yield _Row(Text(numbers.percentile(float(share))), bounds, counting=False)
    for value, bounds in scope.get("ranks", {}).items():
        yield _Row(Text(f"count below {shown(value)}", "italic"), bounds)
    if scope.get("frequencies"):
        yield _Row(Text("asked for:", "italic"), {})
        yield from _items(scope["frequencies"], most)
    for share, rows in scope.get("heavy_hitters", {}).items():
        yield _Row(Text(f"may reach {numbers.percent(float(share))}:{'' if rows else ' none'}", "italic"), {})
        yield from _items(rows, most)


def _items(rows: Sequence[Document], most: int | None) -> Iterator[_Row]:
    others = {shown(row["item"]) for row in rows if not isinstance(row["item"], str)}
    for row in rows[:most]:
        name = shown(row["item"])
        twin = isinstance(row["item"], str) and name in others  # "1" beside 1
        yield _Row(Text(f'  "{name}"' if twin else f"  {name}"), row)
    if most is not None and len(rows) > most:
        yield _Row(Text(f"  ({len(rows) - most:,} more)", "dim italic"), {})


def _cells(row: _Row, checked: bool) -> list[Text]:
    if not row.bounds:
        return [row.name, Text("no data" if row.bounds is None else "", "dim")]
    texts = (numbers.counts if row.counting else numbers.measures)(row.bounds)
    style = "yellow" if row.bounds.get("wide") else ""
    cells = [row.name, Text(texts["value"], "bold"), Text(texts["low"], style), Text(texts["high"], style)]
    if notes.outside(row.bounds):
        return [*cells, Text(texts["exact"], "bold red"), Text("!", "bold red")]
    return [*cells, Text(texts["exact"], "green")] if checked and row.bounds.get("exact") is not None else cells


def _totals(report: Document) -> Table:
    traffic = report["traffic"]
    messages, words = numbers.plural(traffic["messages"], "message"), numbers.plural(traffic["words"], "word")
    lines = {
        "Rows": None if report.get("rows") is None else f"{report['rows']:,}",
        "Sites": notes.sites_line(report),
        "Sent": f"{numbers.size(traffic['bytes'])} ({messages}, {words})",
        "Forwarding": notes.forwarding_line(traffic),
    }
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for name, line in lines.items():
        if line:
            grid.add_row(Text(name), Text(line))
    return grid


def _notes(lines: Sequence[str]) -> Iterator[Text]:
    return (Text(line, "yellow") for line in lines)
