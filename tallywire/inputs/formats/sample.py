"""Find a table's delimiter and quoting in its first lines.

The delimiter is the one that splits the most rows into the same number of fields.
"""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from tallywire.errors import InputError
from tallywire.inputs.code_page import as_western
from tallywire.inputs.formats.layout import holds
from tallywire.inputs.formats.records import Dialect, Record, is_blank, is_rule, split_records
from tallywire.inputs.options import ReadOptions

from ...limits import SAMPLE_ROWS

_DELIMITERS = ",\t;|"
# A tab is hardly ever part of a value, and a semicolon seldom, but a comma often is.
_RARITY_IN_VALUES = {"\t": 2, ";": 1}
_EXCEL_HINT = re.compile(r'"?sep=([\t -!#-~])"?\r?\n', re.IGNORECASE)

# A value of two lines can easily have a comma in each. One of more lines, with exactly a row's commas in each, is odd.
_SUSPECT_LINES = 3


class Row(NamedTuple):
    """The trimmed cells of lines `start` up to `end`, from 0. `is_respelt` if they were in a code page."""

    cells: list[str]
    start: int
    end: int
    is_respelt: bool


class Sample(NamedTuple):
    """The first rows under one dialect. `share` of them have the commonest `width`."""

    delimiter: str
    quoting: str
    rows: list[Row]
    width: int
    share: float


def split_sample(text: str, delimiter: str | None, usual: str, wanted: Collection[str], options: ReadOptions) -> Sample:
    """Split the first lines by `delimiter`, or by the one that suits them best. `usual` wins a tie."""
    hint = _EXCEL_HINT.match(text)
    first = options.header_line - 1 if options.header_line else 1 if hint else 0
    below = text.split("\n", first)[-1] if text.count("\n") >= first else ""
    marks = delimiter or (hint[1] if hint else usual + _DELIMITERS.replace(usual, ""))
    samples = [_split(below, mark, first, options) for mark in marks]
    # Any cell may happen to hold a column's number.
    names = [name for name in wanted if not name.isdecimal()]

    def is_named(sample: Sample) -> bool:
        return any(len(row.cells) > 1 and holds(row.cells, names) for row in sample.rows)

    def merit(sample: Sample) -> tuple[bool, bool, float, int, int]:
        rarity = _RARITY_IN_VALUES.get(sample.delimiter, 0)
        return is_named(sample), sample.width > 1, sample.share, rarity, sample.width

    best = max(samples, key=merit)
    rows = samples[0].rows
    if is_named(best):
        return best
    if rows and len(rows[0].cells) == 1 and holds(rows[0].cells, wanted):
        # One column, so any commas belong to its values.
        return min(samples, key=lambda sample: sample.width)
    return best if best.width > 1 and best.share >= 0.5 else samples[0]


def swallows_rows(fields: list[str], delimiter: str, width: int) -> bool:
    """Whether a quoted value spans several lines that would each be a full row without it."""
    lines = delimiter.join(fields).split("\n")
    return width > 1 and len(lines) >= _SUSPECT_LINES and all(line.count(delimiter) == width - 1 for line in lines)


def check_quotes(text: str, sample: Sample) -> None:
    """Raise if the only quotes of a sample may be two stray ones, which hide the rows between them."""
    for row in sample.rows if text.count('"') == 2 else ():
        if swallows_rows(row.cells, sample.delimiter, sample.width):
            advice = "give --quoting none if they are rows, or --quoting double if they are one"
            raise InputError(f"lines {row.start + 1} to {row.end} lie between two quotes; {advice}")


def _split(text: str, delimiter: str, first: int, options: ReadOptions) -> Sample:
    quoting = options.quoting or _find_quoting(text, delimiter)
    rows = []
    for fields, start, end, _ in _first_records(text, Dialect(delimiter, quoting)):
        if fields and not is_blank(fields):
            respelt = fields if options.encoding else list(map(as_western, fields))
            rows.append(Row([cell.strip() for cell in respelt], first + start, first + end, respelt != fields))
    widths = Counter(len(row.cells) for row in rows if not is_rule(row.cells))
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return Sample(delimiter, quoting, rows, width, widths[width] / max(widths.total(), 1))


def _first_records(text: str, dialect: Dialect) -> list[Record]:
    return list(islice(split_records(text, dialect, complete=True), SAMPLE_ROWS))


def _find_quoting(text: str, delimiter: str) -> str:
    if '"' not in text:
        return "double"
    if '\\"' in text and _misfits(text, Dialect(delimiter, "backslash")) < _misfits(text, Dialect(delimiter)):
        return "backslash"
    return "none" if delimiter == "\t" and _has_only_plain_tabs(text) else "double"


def _misfits(text: str, dialect: Dialect) -> int:
    """How many of the first records break a dialect's rules, or differ in width from most."""
    records = _first_records(text, dialect)
    widths = Counter(len(record.fields) for record in records if record.fields and record.quoting == dialect.quoting)
    return len(records) - max(widths.values(), default=0)


def _has_only_plain_tabs(text: str) -> bool:
    """Whether each line is a full row as it stands, and no more cells are enclosed in quotes than have stray ones."""
    rows = [line.rstrip("\r").split("\t") for line in text.split("\n", SAMPLE_ROWS)[:-1] if line.strip()]
    quoted = [cell.strip() for row in rows for cell in row if '"' in cell]
    enclosed = sum(len(cell) > 1 and cell[0] == cell[-1] == '"' for cell in quoted)
    return len(set(map(len, rows))) == 1 and len(rows[0]) > 1 and 0 < len(quoted) >= 2 * enclosed
