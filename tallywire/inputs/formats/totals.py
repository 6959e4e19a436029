"""Tell a table's totals, and the notes below it, from its rows."""

import math
import re
from collections.abc import Sequence

from tallywire.inputs.formats.layout import Layout
from tallywire.inputs.formats.records import Record, is_blank, is_rule
from tallywire.inputs.numbers import is_number, possible_marks, tidy, to_plain

from ...limits import FOOTER_ROWS

TOTALS_ROW = "row of totals (see --keep-totals)"
NOTE_BELOW = "note below the table"

_WORDS = "totals?|totale|totaal|total général|total general|sum|summe|gesamt|gesamtergebnis|итого|合計|合计|总计"
_TOTAL = re.compile(rf"(?:grand |sub[ -]?|overall )?(?:{_WORDS}):?", re.IGNORECASE)
# A group's total, such as "North Total". Only arithmetic can tell it from an item.
_SUBTOTAL = re.compile(rf"{_TOTAL.pattern}|.+ total|(?:sub)?total .+", re.IGNORECASE)
_STATISTIC = re.compile(r"(?:average|avg|mean|median|min|max|minimum|maximum|count):?", re.IGNORECASE)
_ROW_COUNT = re.compile(r"\(\d+ rows?(?: affected|\(s\) affected)?\)")

# Totals are often the sums of numbers that were rounded for print.
_ROUNDING = 0.005


def where_totals_are(rows: Sequence[list[str]], width: int) -> str:
    """A layout's `totals`, from its first rows. A Total amid them is a group's if it adds up, and else an item."""
    rows = [row for row in rows if len(row) == width]
    while rows and _may_be_footer(rows[-1]):
        rows.pop()
    places = [place for place, row in enumerate(rows) if is_subtotal(row)]
    for start, place, end in zip([-1, *places], places, [*places[1:], len(rows)], strict=False):
        if _adds_up(rows[place], rows[start + 1 : place]) or _adds_up(rows[place], rows[place + 1 : end]):
            return "anywhere"
    return "nowhere" if any(_TOTAL.fullmatch(_label(rows[place])) for place in places) else "footer"


def is_subtotal(fields: list[str]) -> bool:
    return any(_SUBTOTAL.fullmatch(cell.strip()) for cell in fields)


def find_footer(records: Sequence[Record], layout: Layout) -> dict[int, str]:
    """The lines that would be a footer if the table ended with these records, each with its reason."""
    tail: list[int] = []
    for place in reversed(range(len(records))):
        fields = records[place].fields
        if fields is not None and is_blank(fields):
            continue
        if fields is None or len(tail) == FOOTER_ROWS or not (_may_be_footer(fields) or _is_prose(fields, layout)):
            break
        tail.append(place)
    footer: dict[int, str] = {}
    for place in reversed(tail):
        fields = records[place].fields or []
        label = _label(fields)
        is_total = layout.width > 1 and _TOTAL.fullmatch(label) is not None
        if is_total and (layout.totals == "nowhere" or (not footer and _is_item(label, records[:place]))):
            footer.clear()
        elif is_total or (footer and _STATISTIC.fullmatch(label)):
            footer[records[place].start] = TOTALS_ROW
        elif footer or _begins_notes(fields, records[max(place - 3, 0) : place], layout):
            footer[records[place].start] = NOTE_BELOW
    return footer


def _label(fields: list[str]) -> str:
    return next(filter(None, map(str.strip, fields)), "")


def _is_remark(fields: list[str]) -> bool:
    label = _label(fields)
    return label.startswith(("#", "*", "(")) or ": " in label or label.endswith(":")


def _is_prose(fields: list[str], layout: Layout) -> bool:
    """Whether a line may be a sentence that happens to hold a delimiter."""
    return len(fields) < layout.width and " " in _label(fields)


def _may_be_footer(fields: list[str]) -> bool:
    label = _label(fields)
    if _TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label) or is_rule(fields) or _is_remark(fields):
        return True
    return sum(bool(cell.strip()) for cell in fields) == 1 and not is_number(label)


def _is_item(label: str, above: Sequence[Record]) -> bool:
    return any(record.fields and _label(record.fields) == label for record in above)


def _begins_notes(fields: list[str], above: Sequence[Record], layout: Layout) -> bool:
    """Whether a remark is set apart from the rows by an empty line, in a table that does not have one after each."""
    if _ROW_COUNT.fullmatch(_label(fields)):
        return True
    blanks = [record.fields is not None and is_blank(record.fields) for record in above]
    is_apart = blanks[-1:] == [True] and blanks != [True, False, True]
    return layout.width > 1 and is_apart and (_is_remark(fields) or _is_prose(fields, layout))


def _adds_up(total: list[str], group: Sequence[list[str]]) -> bool:
    """Whether, in some column, a row holds the sum of several others."""
    for place, cell in enumerate(total):
        for mark in possible_marks(tidy(cell)):
            parts = [float(to_plain(tidy(row[place]), mark) or 0) for row in group]
            stated = float(to_plain(tidy(cell), mark))
            if sum(map(bool, parts)) > 1 and math.isclose(sum(parts), stated, rel_tol=_ROUNDING):
                return True
    return False
