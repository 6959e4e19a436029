"""The rows of a CSV or TSV file.

A block in which every line is one ordinary row goes through Arrow. Any other block goes through the exact grammar,
which alone decides what is skipped. Both give the same fields for the same lines.
"""

import re
from collections.abc import Collection

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.arrow import parse_regular
from tallywire.inputs.formats.layout import Layout, find_column
from tallywire.inputs.formats.records import is_blank, split_records

BROKEN_QUOTE = "quote that is not closed"
REPEATED_HEADER = "repeat of the header"
TOTALS_ROW = "row of totals below the data"

_TOTAL = re.compile(r'[\s",;|]*((?:grand )?totals?|sum|summe|gesamt):?[ "]*[,;|\t]', re.IGNORECASE)


class TableParser:
    """Splits the blocks of one table."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        self._layout = layout
        self._delimiter = layout.delimiter or ","
        advice = " (if those are not the names, see --header-line and --delimiter)"
        self._places = {name: find_column(name, layout.names, advice) for name in wanted}

    def parse_fast(self, block: Block, numbers: Collection[str]) -> Fields | None:
        """The fields, with the columns in `numbers` parsed if they can be. None if the block is not regular."""
        if block.last and self._totals_line(block.data) is not None:
            return None
        return parse_regular(block.data, self._layout, self._places, numbers)

    def parse(self, block: Block) -> Fields:
        text = decode(block.data)
        width, names = self._layout.width, self._layout.names
        totals = self._totals_line(block.data) if block.last else None
        rows: list[list[str]] = []
        lines: list[int] = []
        unreadable: list[tuple[str, int]] = []
        used = 0
        for fields, line, used in split_records(text, self._delimiter, block.last):  # noqa: B007
            if fields is None:
                unreadable.append((BROKEN_QUOTE, line))
            elif is_blank(fields):
                continue
            elif len(fields) not in (width, len(names)) or not is_blank(fields[len(names) :]):
                unreadable.append((f"row without the header's {len(names)} fields", line))
            elif line == totals:
                unreadable.append((TOTALS_ROW, line))
            elif names[0] in fields[0] and self._is_header(fields):
                unreadable.append((REPEATED_HEADER, line))
            else:
                rows.append(fields)
                lines.append(line)
        columns = {name: encode([row[place] for row in rows]) for name, place in self._places.items()}
        return Fields({**columns}, lines, used, text.count("\n") - used, unreadable)

    def _is_header(self, fields: list[str]) -> bool:
        # With one column, a value may simply be the same word as its name.
        names = self._layout.names
        return len(names) > 1 and [cell.strip().lstrip("\ufeff") for cell in fields[: len(names)]] == names

    def _totals_line(self, data: bytes) -> int | None:
        """The last line that is not blank, if it is labelled as a total and no other line is."""
        above, line_end, last = data.rstrip(b" \r\n" + self._delimiter.encode()).rpartition(b"\n")
        label = _TOTAL.match(decode(last))
        if label is None or b"\n" + label[0].encode() in b"\n" + above:
            return None
        return above.count(b"\n") + len(line_end)
