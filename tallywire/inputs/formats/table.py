"""The rows of a CSV or TSV file.

A block in which every line is one ordinary row takes the fast path in `regular`. Any other block goes through the
exact grammar, which alone decides what is skipped. Both give the same fields for the same lines.
"""

from collections.abc import Collection, Mapping

import numpy as np

from tallywire.inputs.code_page import as_western
from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.header import RULE
from tallywire.inputs.formats.layout import Layout, find_column
from tallywire.inputs.formats.parser import Parser
from tallywire.inputs.formats.records import Dialect, Record, is_blank, is_rule, split_records
from tallywire.inputs.formats.regular import parse_regular
from tallywire.inputs.formats.sample import swallows_rows
from tallywire.inputs.formats.totals import TOTALS_ROW, find_footer, is_subtotal
from tallywire.inputs.model import Floats, Text
from tallywire.inputs.numbers import is_missing, is_number

from ...limits import FOOTER_ROWS

BROKEN_QUOTE = "quote that is not closed"
COMMENT = "comment"
REPEATED_HEADER = "repeat of the header"

QUOTING_NOTES = {
    "backslash": "a backslash within quotes was read as an escape (see --quoting)",
    "none": "quotes that do not enclose a whole value were read as text (see --quoting)",
}
_SHORT_ROWS_NOTE = "some rows have fewer fields than the table; their last columns were taken as missing"
_SWALLOWED_NOTE = "a quoted value spans lines that look like rows, and was read as one value (see --quoting)"


class TableParser(Parser):
    """Splits the blocks of one table."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        self._dialect = Dialect(layout.delimiter or ",", layout.quoting, layout.width)
        advice = "if those are not the names, see --header-line, --no-header and --delimiter"
        if not layout.header:
            advice = "it was read as having no header; see --header-line"
        self._places = {name: find_column(name, layout.names, f" ({advice})") for name in wanted}
        self._named = max((place + 1 for place, name in enumerate(layout.names) if name), default=0)
        # With one column, a value may simply be the same word as its name.
        self._may_repeat_header = layout.header and len(layout.names) > 1

    def parse_fast(self, block: Block, numbers: Mapping[str, type]) -> Fields | None:
        if self.layout.totals == "anywhere" or self._may_end_in_footer(block.data):
            return None
        names = self.layout.names
        # A repeated header shows in any column, so one is read even if none is wanted.
        types: dict[int, type] = {} if self._places else {0: str}
        for name, place in self._places.items():
            # Arrow would not stumble over a repeated header whose name is itself a number.
            is_text = place in types or is_number(names[place]) or is_missing(names[place])
            types[place] = str if is_text else numbers.get(name, str)
        trailing = range(len(names), self.layout.width)
        regular = parse_regular(block.data, self._dialect, types | dict.fromkeys(trailing, str))
        if regular is None or not self._is_row_width(regular.width) or self._shows_header(regular.columns):
            return None
        if regular.width < self._named and b"# " in block.data:
            return None
        beyond_names = [regular.columns.get(place) for place in trailing]
        if any(isinstance(column, Text) and not is_blank(column.values) for column in beyond_names):
            return None
        absent = Text(np.zeros(len(regular.lines), np.int32), [""])
        columns = {name: regular.columns.get(place, absent) for name, place in self._places.items()}
        notes = [_SHORT_ROWS_NOTE] if regular.width < self._named else []
        return Fields(columns, regular.lines, regular.total, fast=True, notes=notes)

    def parse(self, block: Block) -> Fields:
        text = decode(block.data)
        records = list(split_records(text, self._dialect, block.last))
        footer = find_footer(records, self.layout)
        if footer and not block.last:
            # Whether these lines are a footer depends on what follows, so they are left for the next block.
            records = [record for record in records if record.start < min(footer)]
        rows: list[list[str]] = []
        lines: list[int] = []
        unreadable: list[tuple[str, int]] = []
        notes: list[str] = []
        for record in records:
            if record.fields is None:
                unreadable.append((BROKEN_QUOTE, record.start))
            elif is_blank(record.fields):
                continue
            elif reason := footer.get(record.start) or self._why_not_data(record.fields):
                unreadable.append((reason, record.start))
            else:
                rows.append(self._filled_out(record.fields, record, notes))
                lines.append(record.start)
        columns = {name: encode([row[place] for row in rows]) for name, place in self._places.items()}
        used = records[-1].end if records else 0
        return Fields({**columns}, lines, used, text.count("\n") - used, unreadable, notes=list(dict.fromkeys(notes)))

    def _is_row_width(self, width: int) -> bool:
        return min(self.layout.fewest, self.layout.width) <= width <= self.layout.width

    def _why_not_data(self, fields: list[str]) -> str | None:
        names = self.layout.names
        if not fields[0].isalnum() and self.layout.width > 1 and is_rule(fields):
            return RULE
        if len(fields) != len(names) and not (self._is_row_width(len(fields)) and is_blank(fields[len(names) :])):
            return f"row without the table's {len(names)} fields"
        if len(fields) < self._named and fields[0].startswith("# "):
            return COMMENT
        starts_as_header = self._may_repeat_header and _as_name(fields[0]) == names[0]
        if starts_as_header and list(map(_as_name, fields[: len(names)])) == names:
            return REPEATED_HEADER
        return TOTALS_ROW if self.layout.totals == "anywhere" and is_subtotal(fields) else None

    def _filled_out(self, fields: list[str], record: Record, notes: list[str]) -> list[str]:
        """A row with all its fields. What was assumed of it goes into `notes`."""
        if record.quoting != self._dialect.quoting:
            notes.append(QUOTING_NOTES[record.quoting])
        elif record.end > record.start + 1 and swallows_rows(fields, self._dialect.delimiter, self.layout.width):
            notes.append(_SWALLOWED_NOTE)
        if len(fields) >= self.layout.width:
            return fields
        if len(fields) < self._named:
            notes.append(_SHORT_ROWS_NOTE)
        return fields + [""] * (self.layout.width - len(fields))

    def _may_end_in_footer(self, data: bytes) -> bool:
        start = len(data)
        # Blank lines may lie between those of a footer.
        for _ in range(3 * FOOTER_ROWS):
            start = data.rfind(b"\n", 0, max(start - 1, 0)) + 1
        records = list(split_records(decode(data[start:]), self._dialect, complete=True))
        is_all_blank = all(record.fields and is_blank(record.fields) for record in records[-FOOTER_ROWS:])
        return is_all_blank or bool(find_footer(records, self.layout))

    def _shows_header(self, columns: dict[int, Text | Floats]) -> bool:
        """Whether each column has its own name among its values."""
        return self._may_repeat_header and all(
            isinstance(column, Text) and self._holds_name(column.values, self.layout.names[place])
            for place, column in columns.items()
            if place < len(self.layout.names)
        )

    @staticmethod
    def _holds_name(values: list[str], name: str) -> bool:
        if name.isascii() and name not in "".join(values):
            return False
        return name in map(_as_name, values)


def _as_name(cell: str) -> str:
    return as_western(cell).strip().lstrip("\ufeff")
