"""The fast path for tables, for blocks in which every line is blank or one ordinary row.

On any sign of something else it declines, and never decides. Every CSV parser reads such a block alike, so it goes to
Arrow's if that is installed, and otherwise to Python's.
"""

import csv
from codecs import BOM_UTF8
from collections.abc import Collection, Mapping
from itertools import islice
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.encoding import decode
from tallywire.inputs.fields import encode
from tallywire.inputs.formats import arrow
from tallywire.inputs.formats.line_spans import LINE_FEED, RETURN, LineSpans, Places, byte_set, line_spans
from tallywire.inputs.formats.records import BLANKS, Dialect, split_records
from tallywire.inputs.model import Floats, Text

_QUOTE = ord('"')

# Few enough that their unwanted fields are freed before the garbage collector looks at them.
_ROWS_AT_ONCE = 250


class Regular(NamedTuple):
    """Rows of one `width`: their columns by place, and their lines among the block's `total`."""

    columns: dict[int, Text | Floats]
    width: int
    lines: Places
    total: int


def parse_regular(data: bytes, dialect: Dialect, types: Mapping[int, type]) -> Regular | None:
    """The columns in `types` that the rows have, as str, float or int. None if the block needs the exact grammar."""
    # Arrow would drop a byte-order mark from a block's first row, and from no other.
    if data.startswith(BOM_UTF8) or (dialect.quoting == "backslash" and b"\\" in data):
        return None
    codes = np.frombuffer(data, np.uint8)
    spans = line_spans(codes)
    if b"\r" in data and _has_inner_return(codes, spans):
        return None
    if dialect.quoting != "none" and b'"' in data and _has_odd_quotes(codes, spans, dialect.delimiter):
        return None
    blank = _blank_rows(data, codes, spans, dialect.delimiter)
    if blank is None or len(blank) == len(spans.numbers):
        return None
    first = int(np.argmax(np.append(blank, -1) != np.arange(len(blank) + 1)))
    first_row = decode(data[spans.starts[first] : spans.ends[first]]) + "\n"
    width = len(next(split_records(first_row, dialect, complete=True)).fields or ())
    types = {place: kind for place, kind in types.items() if place < width} or {0: str}
    if len(blank):
        data = _without(blank, codes, spans)
    if arrow.is_installed():
        columns = arrow.read_columns(data, dialect, width, types)
    else:
        columns = _read_with_python(data, dialect, width, types)
    if columns is None:
        return None
    return Regular(columns, width, np.delete(spans.numbers, blank) if len(blank) else spans.numbers, spans.total)


def _has_inner_return(codes: NDArray[np.uint8], spans: LineSpans) -> bool:
    """Both parsers would end a row there."""
    at_line_ends = len(codes) - spans.total - int((spans.ends - spans.starts).sum())
    return bool(np.count_nonzero(codes == RETURN) != at_line_ends)


def _has_odd_quotes(codes: NDArray[np.uint8], spans: LineSpans, delimiter: str) -> bool:
    """Whether any quotes do something else than enclose a whole field within one line."""
    quotes = np.flatnonzero(codes == _QUOTE)
    if (quotes.searchsorted(spans.ends) % 2).any():
        return True
    # A doubled quote looks like one that closes and one that opens. Before the first byte comes the last line feed.
    is_border = byte_set(f'{delimiter}"\r\n'.encode())
    return not (is_border[codes.take(quotes[0::2] - 1)].all() and is_border[codes.take(quotes[1::2] + 1)].all())


def _blank_rows(data: bytes, codes: NDArray[np.uint8], spans: LineSpans, delimiter: str) -> Places | None:
    """Which spans hold only spaces and delimiters. None if one holds only such marks as rules and quotes have."""
    blanks = (BLANKS + delimiter).encode()
    marks = blanks + b'"-=+|:'
    is_mark = byte_set(marks)
    # A look at two bytes from each end spares nearly all rows a closer one.
    rows = np.flatnonzero(is_mark[codes.take(spans.starts)])
    rows = rows[is_mark[codes.take(spans.ends[rows] - 1)]]
    rows = rows[is_mark[codes.take(np.minimum(spans.starts[rows] + 1, spans.ends[rows] - 1))]]
    rows = rows[is_mark[codes.take(np.maximum(spans.ends[rows] - 2, spans.starts[rows]))]]
    lines = list(map(data.__getitem__, map(slice, spans.starts[rows].tolist(), spans.ends[rows].tolist())))
    distinct = {line for line in set(lines) if not line.strip(marks)}
    if any(line.strip(blanks) and (b'"' in line or len(line.translate(None, blanks)) > 2) for line in distinct):
        return None
    blank = {line for line in distinct if not line.strip(blanks)}
    return rows[np.fromiter(map(blank.__contains__, lines), np.bool_, len(lines))]


def _without(rows: Places, codes: NDArray[np.uint8], spans: LineSpans) -> bytes:
    """The block with line feeds in place of some rows."""
    copy = codes.copy()
    lengths = spans.ends[rows] - spans.starts[rows]
    copy[np.repeat(spans.ends[rows] - lengths.cumsum(), lengths) + np.arange(lengths.sum())] = LINE_FEED
    return copy.tobytes()


def _read_with_python(
    data: bytes, dialect: Dialect, width: int, places: Collection[int]
) -> dict[int, Text | Floats] | None:
    quoting: Literal[0, 3] = csv.QUOTE_NONE if dialect.quoting == "none" else csv.QUOTE_MINIMAL
    reader = filter(None, csv.reader(decode(data).split("\n"), delimiter=dialect.delimiter, quoting=quoting))
    columns: dict[int, list[str]] = {place: [] for place in places}
    try:
        while rows := list(islice(reader, _ROWS_AT_ONCE)):
            if set(map(len, rows)) != {width}:
                return None
            for place, column in columns.items():
                column.extend(map(itemgetter(place), rows))
    except csv.Error:
        return None
    return {place: encode(column) for place, column in columns.items()}
