"""Find a table's delimiter and header in its first lines.

The delimiter is the one that splits the most rows into the same number of fields. The header is the first row of that
width which is not a title, a note or a row of group names. Whatever is passed over is reported, never just dropped.
"""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from tallywire.errors import InputError
from tallywire.inputs.formats.layout import Layout, Opening, UnknownColumn, fold, holds
from tallywire.inputs.formats.records import is_blank, split_records
from tallywire.inputs.limits import SAMPLE_ROWS
from tallywire.inputs.numbers import is_missing, is_number
from tallywire.inputs.times import is_time

ABOVE_HEADER = "line above the header (see --header-line)"
UNITS_ROW = "row of units below the header"

_DELIMITERS = ",\t;|"
_EXCEL_HINT = re.compile(r'"?sep=([\t -!#-~])"?\r?\n', re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]")


class Row(NamedTuple):
    cells: list[str]
    start: int
    end: int


class Table(NamedTuple):
    """The first rows under one delimiter. `share` of them have the commonest `width`."""

    delimiter: str
    rows: list[Row]
    width: int
    share: float


def split_table(
    text: str, delimiter: str | None, usual: str, wanted: Collection[str], header_line: int | None
) -> Table:
    """Split the first lines by `delimiter`, or by the one that suits them best. `usual` wins a tie."""
    hint = _EXCEL_HINT.match(text)
    first = header_line - 1 if header_line else 1 if hint else 0
    marks = delimiter or (hint[1] if hint else usual + _DELIMITERS.replace(usual, ""))
    tables = [_split(text, mark, first) for mark in marks]

    def merit(table: Table) -> tuple[bool, bool, float, bool, int]:
        named = any(len(row.cells) > 1 and holds(row.cells, wanted) for row in table.rows)
        # A tab is hardly ever part of a value, but a comma often is.
        return named, table.width > 1, table.share, table.delimiter == "\t", table.width

    best = max(tables, key=merit)
    rows = tables[0].rows
    if rows and not merit(best)[0] and len(rows[0].cells) == 1 and holds(rows[0].cells, wanted):
        # One column, so any commas belong to its values.
        return min(tables, key=lambda table: table.width)
    return best if best.width > 1 and (best.share >= 0.5 or merit(best)[0]) else tables[0]


def _split(text: str, delimiter: str, first: int) -> Table:
    below = text.split("\n", first)[-1] if text.count("\n") >= first else ""
    rows = [
        Row([cell.strip() for cell in fields], first + start, first + end)
        for fields, start, end in islice(split_records(below, delimiter, True), SAMPLE_ROWS)
        if fields and not is_blank(fields)
    ]
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return Table(delimiter, rows, width, widths[width] / max(len(rows), 1))


def is_evident(table: Table) -> bool:
    """Whether the content alone says that this is a table, and not lines of prose or a log."""
    if table.width < 2 or table.share < 0.7:
        return False
    cells = _choose_header(table, ()).cells
    return _all_names(cells) and len(set(cells)) > 1


def open_table(table: Table, wanted: Collection[str], header_line: int | None) -> Opening:
    """Choose the header, and say where the rows begin."""
    if header_line and (not table.rows or table.rows[0].start != header_line - 1):
        raise UnknownColumn(f"--header-line {header_line} names a line with no column names")
    if not table.rows:
        raise UnknownColumn("no row of column names (see --delimiter and --header-line)")
    header = table.rows[0] if header_line else _choose_header(table, wanted)
    body = [row for row in table.rows if row.start > header.start]
    if not wanted and not header_line and body and _is_data(header, body[0]):
        advice = f"give --header-line {header.start + 1} if they are, or --format lines to count every line"
        raise InputError(f"line {header.start + 1} looks like values, not column names; {advice}")
    width = len(header.cells)
    if body and all(_fits(header, row, table.width) for row in body if len(row.cells) == table.width):
        width = table.width if table.share > 0.9 or all(len(row.cells) != width for row in body) else width
    ignored = [(ABOVE_HEADER, row.start) for row in table.rows if row.start < header.start]
    lines = header.end
    if _starts_with_units(body, width):
        ignored.append((UNITS_ROW, body[0].start))
        lines = body[0].end
    names = [name.lstrip("\ufeff") for name in header.cells[:width]]
    return Opening(Layout("csv", names, table.delimiter, width), lines, ignored)


def _fits(header: Row, row: Row, width: int) -> bool:
    """Whether the two differ in width only by empty fields at the end."""
    shared = min(len(header.cells), width)
    return not any(header.cells[shared:]) and not any(row.cells[shared:])


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _all_names(cells: list[str]) -> bool:
    return not any(_is_value(cell) or cell.endswith(":") for cell in cells)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _choose_header(table: Table, wanted: Collection[str]) -> Row:
    fullest = max(_filled(row) for row in table.rows if len(row.cells) == table.width)
    for place, row in enumerate(table.rows):
        later = table.rows[place + 1 :]
        wide = len(row.cells) >= table.width or (len(row.cells) > 1 and _filled(row) >= fullest)
        if holds(row.cells, wanted):
            # A note such as "carrier,UA" can name a wanted column too.
            if (wide and _filled(row) >= fullest) or not any(holds(other.cells, wanted) for other in later):
                return row
        elif wide and (2 * _filled(row) > fullest or all(row.cells[1:])) and not _is_note(row, later, table.width):
            return row
    return table.rows[0]


def _is_note(row: Row, later: list[Row], width: int) -> bool:
    """Whether a row as wide as the table is nevertheless above its header."""
    if not later:
        return False
    names = [cell for cell in row.cells if cell]
    below = later[0].cells
    if len(set(names)) < len(names) or (_filled(row) < _filled(later[0]) and not all(row.cells[1:])):
        # Group names repeat or leave gaps, and real names follow, and only then values.
        if all(below) and _all_names(below) and len(set(below)) == len(below):
            return len(later) > 1 and not _all_names(later[1].cells)
        return False
    if width > 2 and not row.cells[0].startswith("#"):
        return False
    # Notes of the form "key,value" end at an empty line, after which come names and then values.
    for before, after, following in zip([row, *later], later, later[1:], strict=False):
        if after.start > before.end or (before.cells[0].startswith("#") and not after.cells[0].startswith("#")):
            named = all(after.cells) and _all_names(after.cells) and not any(map(is_missing, after.cells))
            return named and not _all_names(following.cells)
    return False


def _is_data(header: Row, below: Row) -> bool:
    kinds = [_is_value(cell) for cell in header.cells]
    return any(kinds) and kinds == [_is_value(cell) for cell in below.cells]


def _starts_with_units(body: list[Row], width: int) -> bool:
    rows = [row.cells for row in body if len(row.cells) == width]
    if len(rows) < 3 or rows[0] is not body[0].cells or any(char.isdigit() for char in "".join(rows[0])):
        return False
    numeric = [
        any(is_number(row[place]) for row in rows[1:])
        and all(is_number(row[place]) or is_missing(row[place]) for row in rows[1:])
        for place in range(width)
    ]
    # A dash is how such a row says that a column has no unit.
    marks = [cell for cell, is_numeric in zip(rows[0], numeric, strict=True) if is_numeric]
    units = [cell for cell in marks if cell == "-" or not is_missing(cell)]
    others = [cell for cell, is_numeric in zip(rows[0], numeric, strict=True) if not is_numeric and cell]
    if not units or any(fold(unit).lstrip("+-") in ("inf", "infinity") for unit in units):
        return False
    return all(_UNIT.fullmatch(cell) for cell in units + others) or (not all(numeric) and not others)
