"""The fast path for tables: Arrow's CSV parser, for blocks in which every line is blank or one ordinary row.

On any sign of something else it declines, and never decides. Results are taken straight from Arrow's buffers, because
its conversions to and from numpy import pandas.
"""

import importlib
from codecs import BOM_UTF8
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.encoding import decode
from tallywire.inputs.formats.line_spans import RETURN, LineSpans, Places, byte_set, line_spans
from tallywire.inputs.formats.records import BLANKS, Dialect, split_records
from tallywire.inputs.model import Floats, Text
from tallywire.inputs.numbers import MISSING_WORDS

_QUOTE = ord('"')


class Regular(NamedTuple):
    """Rows of one `width`: their columns by place, and their lines among the block's `total`."""

    columns: dict[int, Text | Floats]
    width: int
    lines: Places
    total: int


def is_installed() -> bool:
    try:
        importlib.import_module("pyarrow.csv")
    except ImportError:
        return False
    return True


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
    buffer = _arrow_buffer(codes, spans, blank)
    # Arrow takes 0x1F for an integer.
    may_be_hexadecimal = int in types.values() and (b"0x" in data or b"0X" in data)
    columns = None if may_be_hexadecimal else _read(buffer, dialect, width, types)
    if columns is None and set(types.values()) != {str}:
        columns = _read(buffer, dialect, width, dict.fromkeys(types, str))
    if columns is None:
        return None
    return Regular(columns, width, np.delete(spans.numbers, blank) if len(blank) else spans.numbers, spans.total)


def _has_inner_return(codes: NDArray[np.uint8], spans: LineSpans) -> bool:
    """Arrow would end a row there."""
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


def _arrow_buffer(codes: NDArray[np.uint8], spans: LineSpans, blank: Places) -> Any:
    """A copy of the block, with line feeds in place of its blank rows."""
    import pyarrow as pa

    # Arrow's own thread may drop the input last, and doing that to a Python object aborts an exiting interpreter.
    buffer = pa.allocate_buffer(len(codes))
    copy = np.frombuffer(buffer, np.uint8)
    copy[:] = codes
    lengths = spans.ends[blank] - spans.starts[blank]
    copy[np.repeat(spans.ends[blank] - lengths.cumsum(), lengths) + np.arange(lengths.sum())] = ord("\n")
    return buffer


def _read(buffer: Any, dialect: Dialect, width: int, types: Mapping[int, type]) -> dict[int, Text | Floats] | None:
    import pyarrow as pa
    from pyarrow import csv

    arrow_types = {str: pa.dictionary(pa.int32(), pa.binary()), float: pa.float64(), int: pa.int64()}
    try:
        table = csv.read_csv(
            pa.BufferReader(buffer),
            csv.ReadOptions(use_threads=False, block_size=len(buffer) + 1, column_names=[*map(str, range(width))]),
            csv.ParseOptions(delimiter=dialect.delimiter, quote_char=dialect.quoting != "none" and '"'),
            csv.ConvertOptions(
                include_columns=[str(place) for place in types],
                column_types={str(place): arrow_types[kind] for place, kind in types.items()},
                null_values=MISSING_WORDS,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns: dict[int, Text | Floats] = {}
    for place, kind in types.items():
        if table[str(place)].num_chunks != 1:
            return None
        array = table[str(place)].chunk(0)
        column = _text(array) if kind is str else _floats(array, kind)
        if column is None:
            return None
        columns[place] = column
    return columns


def _view(array: Any, dtype: type) -> NDArray[Any]:
    return np.frombuffer(array.buffers()[1], dtype, len(array))


def _text(array: Any) -> Text:
    # No value of a regular block holds a line feed, so they can all be decoded at once.
    _, offsets, content = array.dictionary.buffers()
    ends = np.frombuffer(offsets, np.int32, len(array.dictionary) + 1)[1:]
    joined = np.insert(np.frombuffer(content or b"", np.uint8, ends[-1]), ends[:-1], ord("\n"))
    return Text(_view(array.indices, np.int32).copy(), decode(joined.tobytes()).split("\n"))


def _floats(array: Any, kind: type) -> Floats | None:
    """None if a value is not finite or not exact, since what becomes of it depends on its spelling."""
    values = _view(array, np.float64 if kind is float else np.int64).astype(np.float64)
    if array.null_count:
        present = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), count=len(array), bitorder="little")
        values[present == 0] = np.nan
    usable = np.isfinite(values) if kind is float else values < 2**53
    return values if np.count_nonzero(usable) + array.null_count == len(array) else None
