"""Find a table's header in its first rows, or find that it has none.

The header is the first row of the table's width which is not a title, a note or a row of group names. If that row looks
like the ones below it, there is no header. Whatever is passed over is reported, never just dropped.
"""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise

from tallywire.errors import InputError
from tallywire.inputs import code_page
from tallywire.inputs.decimal_mark import mark_shown
from tallywire.inputs.formats.layout import Layout, Opening, UnknownColumn, fold, holds
from tallywire.inputs.formats.records import is_rule
from tallywire.inputs.formats.sample import Row, Sample
from tallywire.inputs.formats.totals import where_totals_are
from tallywire.inputs.numbers import is_missing, is_number
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.shapes import shape_of

ABOVE_HEADER = "line above the header (see --header-line)"
UNITS_ROW = "row of units below the header"
RULE = "line of dashes"

_UNIT = re.compile(r"\(.*\)|\[.*\]")
_YEARS = range(1900, 2101)

# The least share of a sample's rows that have one width, if the content alone is to say that it is a table.
_EVIDENT_SHARE = 0.7

# Lines with one field are rows, and not notes, if they are this common amid the others.
_COMMON_SHARE = 0.2


def is_evident(sample: Sample) -> bool:
    """Whether the content alone says that this is a table, and not lines of prose or a log."""
    if sample.width < 2 or sample.share < _EVIDENT_SHARE:
        return False
    cells = _choose_header(sample, ()).cells
    return (_all_names(cells) or _is_numbered(cells)) and len(set(cells)) > 1


def open_table(sample: Sample, wanted: Collection[str], options: ReadOptions) -> Opening:
    """Choose the header, and say where the rows begin."""
    if options.header_line and (not sample.rows or sample.rows[0].start != options.header_line - 1):
        raise UnknownColumn(f"--header-line {options.header_line} names a line with no column names")
    if not sample.rows:
        raise UnknownColumn("no row of column names (see --delimiter and --header-line)")
    is_told = bool(options.header_line or options.no_header)
    top = sample.rows[0] if is_told else _choose_header(sample, wanted)
    below = [row for row in sample.rows if row.start > top.start]
    body = [row for row in below if not is_rule(row.cells)]
    ignored = [(ABOVE_HEADER, row.start) for row in sample.rows if row.start < top.start]
    is_underlined = bool(below) and is_rule(below[0].cells)
    looks_like_data = not is_told and not is_underlined and _is_data(top, body)
    if options.no_header or (looks_like_data and not _is_named_by_user(top, wanted)):
        width = max(len(row.cells) for row in (top, *body))
        layout = _layout(sample, _numbers(width), width, [top, *body], options, header=False)
        note = f"line {top.start + 1} looks like values, so the columns are named 1, 2, 3... (see --header-line)"
        return Opening(layout, top.start, ignored, [note] if looks_like_data else [])
    # In a table of words, nothing tells names from values.
    is_a_guess = not (wanted or is_told or is_underlined) and bool(body) and all(_all_names(row.cells) for row in body)
    note = f"line {top.start + 1} was taken for the header (see --no-header)"
    notes = [note] if looks_like_data or is_a_guess else []
    if top.is_respelt:
        notes.append(code_page.NOTE)
    width = _width(top, body, sample)
    lines = top.end
    if is_underlined:
        ignored.append((RULE, below[0].start))
        lines = below[0].end
    elif _starts_with_units(body, width):
        ignored.append((UNITS_ROW, body[0].start))
        lines = body.pop(0).end
    names = [name.lstrip("\ufeff") for name in top.cells[:width]]
    return Opening(_layout(sample, names, width, body, options, header=True), lines, ignored, notes)


def _layout(
    sample: Sample, names: list[str], width: int, body: list[Row], options: ReadOptions, *, header: bool
) -> Layout:
    rows = [row.cells for row in body]
    marks = {name: mark_shown(row[place] for row in rows if place < len(row)) for place, name in enumerate(names)}
    return Layout(
        "csv",
        names,
        sample.delimiter,
        width,
        fewest=1 if _has_rows_of_one_field(rows) else 2,
        quoting=sample.quoting,
        header=header,
        totals="nowhere" if options.keep_totals or width == 1 else where_totals_are(rows, width),
        marks={name: mark for name, mark in marks.items() if mark and name.isprintable()},
    )


def _numbers(width: int) -> list[str]:
    return [str(number) for number in range(1, width + 1)]


def _has_rows_of_one_field(rows: list[list[str]]) -> bool:
    last_longer = max((place for place, row in enumerate(rows) if len(row) > 1), default=len(rows))
    amid = sum(len(row) == 1 and " " not in row[0] for row in rows[:last_longer])
    return amid > 1 and amid >= _COMMON_SHARE * len(rows)


def _width(header: Row, body: list[Row], sample: Sample) -> int:
    """The header's, unless it differs from the rows' only by empty fields at the end."""
    own = len(header.cells)
    shared = min(own, sample.width)
    usual = [row for row in body if len(row.cells) == sample.width]
    if not body or any(any(row.cells[shared:]) for row in (header, *usual)):
        return own
    return sample.width if sample.share > 0.9 or all(len(row.cells) != own for row in body) else own


def _all_names(cells: list[str]) -> bool:
    return all(shape_of(cell) == "name" and not cell.endswith(":") for cell in cells)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _choose_header(sample: Sample, wanted: Collection[str]) -> Row:
    rows = [row for row in sample.rows if not is_rule(row.cells)] or sample.rows
    fullest = max((_filled(row) for row in rows if len(row.cells) == sample.width), default=0)
    for place, row in enumerate(rows):
        later = rows[place + 1 :]
        is_wide = len(row.cells) >= sample.width or (len(row.cells) > 1 and _filled(row) >= fullest)
        # A column of row labels often has no name.
        lacks_only_first = all(row.cells[1:])
        if holds(row.cells, wanted):
            # A note such as "carrier,UA" can name a wanted column too.
            is_full = is_wide and (_filled(row) >= fullest or lacks_only_first)
            if is_full or not any(holds(other.cells, wanted) for other in later):
                return row
        elif is_wide and (2 * _filled(row) > fullest or lacks_only_first) and not _is_note(row, later, sample.width):
            return row
    return rows[0]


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


def _is_numbered(cells: list[str]) -> bool:
    """Whether the numbers of a row are names: years, or a count from 0 or 1."""
    values = [cell for cell in cells if shape_of(cell) != "name"]
    if len(values) < 2 or not all(value.isdecimal() and len(value) <= 4 for value in values):
        return False
    numbers = list(map(int, values))
    steps = {after - before for before, after in pairwise(numbers)}
    if all(number in _YEARS for number in numbers):
        return min(steps) > 0 or max(steps) < 0
    return steps == {1} and (numbers[0] == 0 or (numbers[0] == 1 and len(numbers) > 2 and not cells[0].isdecimal()))


def _is_data(top: Row, body: list[Row]) -> bool:
    """Whether a row holds values of the same kinds as its columns do, or mostly the very same words."""
    if _is_numbered(top.cells):
        return False
    others = [row.cells for row in body if row.cells != top.cells]
    has_value = False
    recurring = 0
    for place, cell in enumerate(top.cells):
        if is_missing(cell):
            continue
        column = [row[place] for row in others if place < len(row) and not is_missing(row[place])]
        kinds = Counter(map(shape_of, column))
        if 2 * kinds[shape_of(cell)] < len(column):
            return False
        has_value |= shape_of(cell) != "name"
        recurring += cell in column
    return has_value or (len(top.cells) > 1 and 2 * recurring >= len(top.cells))


def _is_named_by_user(top: Row, wanted: Collection[str]) -> bool:
    """Whether the wanted columns show that a row which looks like values is the header after all."""
    if not holds(top.cells, wanted):
        return False
    if holds(_numbers(len(top.cells)), wanted):
        line = top.start + 1
        advice = f"give --no-header to count the columns from 1, or --header-line {line} if it names them"
        raise InputError(f"line {line} may be values or column names; {advice}")
    return True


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
