"""One metric as lines for `watch`: briefly among the others, or in full.

Nothing is cut to fit the width. A name that is too long for its column gets a line of its own,
and the caller wraps what is longer still.
"""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len
from rich.text import Text

from . import comparison, figures, notes
from .comparison import Comparison, Order, Row
from .figures import Document, Figure
from .text import shown

_INDENT = "  "
_GAP = 2
_BRIEF_CHARS = 60  # of a name among other metrics; one that is chosen has its names at more length
_FULL_CHARS = 300


def panel(name: str, metric: Document, width: int, order: Order | None, most: int | None) -> Iterator[Text]:
    """`most` limits the rows of each list. Without it, the metric is shown in full, with its bounds."""
    chars = _FULL_CHARS if most is None else _BRIEF_CHARS
    about = "  ".join(filter(None, (notes.narrowing_line(metric), notes.period(metric))))
    yield Text.assemble((shown(name, chars), "bold cyan"), "  ", (about, "dim"))
    if most is None:
        yield from _in_full(metric)
    else:
        names = (*comparison.columns_of(metric), "rate", "mean")
        yield from _headline([figure for figure in figures.figures(metric, metric) if figure.name in names], width)
    yield from _top_items(metric, width, most, chars)
    sites = comparison.of_sites(metric, order) if most is None or "quantiles" in metric else None
    for table in (sites, comparison.of_labels(metric, order)):
        if table is not None:
            yield from [Text()] if most is None else []
            yield from _compared(table, width, most, chars)
    yield from (Text(note, "yellow") for note in notes.metric_notes(metric))


def _headline(answers: Sequence[Figure], width: int) -> Iterator[Text]:
    line = Text()
    for figure in answers:
        part = Text.assemble(_INDENT, (f"{figure.name} ", "dim"), (comparison.brief(figure), "bold"))
        if line and line.cell_len + part.cell_len > width:
            yield line
            line = Text()
        line.append(part)
    yield line


def _in_full(metric: Document) -> Iterator[Text]:
    if metric.get("description"):
        yield Text(_INDENT + shown(metric["description"], _FULL_CHARS))
    yield Text(_INDENT + notes.setting_line(metric), "dim")
    for figure in figures.figures(metric, metric):
        words = figure.words
        value, spread = ("no data", "") if words is None else (words.value, words.range)
        yield Text.assemble(f"{_INDENT}{figure.name:9}", (f"{value:>11}", "bold"), (f"  {spread}", "dim"))


def _top_items(metric: Document, width: int, most: int | None, chars: int) -> Iterator[Text]:
    items = figures.items(metric, metric.get("top", ())[:most], chars)
    lines = [
        [
            Text(item.name),
            Text(comparison.brief(item), "bold"),
            Text(figures.share_of(metric, item), "dim"),
            Text(item.words.range if most is None and item.words else "", "dim"),
        ]
        for item in items
    ]
    if lines:
        yield from [Text()] if most is None else []
        yield from _aligned(lines, width)


def _compared(table: Comparison, width: int, most: int | None, chars: int) -> Iterator[Text]:
    rows = [*table.rows[:most], *filter(None, [table.overflow])]
    hidden = len(table.rows[most:] if most else ()) + table.unlisted
    heads = Text(" ").join(_heading(head, table.order) for head in table.heads)
    if hidden:
        heads.append(f"  ({hidden:,} more)", "dim italic")
    header = [heads, *(_heading(column, table.order) for column in table.columns)]
    yield from _aligned([header, *(_row(row, chars) for row in rows)], width)


def _heading(name: str, order: Order) -> Text:
    if name != order.column:
        return Text(shown(name), "dim")
    return Text(shown(name) + ("↑" if order.rising else "↓"), "underline")


def _row(row: Row, chars: int) -> list[Text]:
    names = Text(" ".join(shown(name, chars) for name in row.names))
    if row.slow:
        names.append(" slow", "bold red")
    return [names, *(Text(comparison.brief(cell), "bold red" if cell.name in row.slow else "") for cell in row.cells)]


def _aligned(lines: Sequence[Sequence[Text]], width: int) -> Iterator[Text]:
    """Each line is a name, which is set flush left, and numbers, which are set flush right."""
    longest, *widths = (max(cell.cell_len for cell in column) for column in zip(*lines, strict=True))
    widths = [own and own + _GAP for own in widths]
    room = max(min(longest, width - cell_len(_INDENT) - sum(widths)), 0)
    for name, *cells in lines:
        if name.cell_len > room:
            yield Text.assemble(_INDENT, name)
            name = Text()
        line = Text.assemble(_INDENT, name, " " * (room - name.cell_len))
        for cell, own in zip(cells, widths, strict=True):
            line.append(" " * (own - cell.cell_len)).append(cell)
        yield line
