"""The fast path: Arrow's CSV parser, for blocks in which every line is one ordinary row.

On any sign of something else it declines, and never decides. Results are taken straight from Arrow's buffers, because
its conversions to and from numpy import pandas.
"""

from codecs import BOM_UTF8
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.encoding import decode
from tallywire.inputs.fields import Fields
from tallywire.inputs.formats.layout import Layout
from tallywire.inputs.formats.records import is_blank, split_records
from tallywire.inputs.model import Floats, Text
from tallywire.inputs.numbers import MISSING_WORDS


def parse_regular(data: bytes, layout: Layout, places: dict[str, int], numbers: Collection[str]) -> Fields | None:
    """The fields of a block, or None if it needs the exact grammar."""
    delimiter = layout.delimiter or ","
    # Arrow would drop a byte-order mark from a block's first row, and from no other.
    if data.startswith(BOM_UTF8):
        return None
    if b'"' in data and _has_odd_quotes(data, delimiter):
        return None
    # Blank rows and repeated headers show in any column, so one is read even if none is wanted.
    read = set(places.values()) or {0}
    floats = read & {places[name] for name in numbers} - {places[name] for name in places if name not in numbers}
    columns = _read(data, layout, read, floats)
    if columns is None and floats:
        columns = _read(data, layout, read, set())
    if columns is None:
        return None
    is_line_end = np.frombuffer(data, np.uint8) == ord("\n")
    lines = int(np.count_nonzero(is_line_end))
    if any(len(column.codes if isinstance(column, Text) else column) != lines for column in columns.values()):
        return None
    if _may_repeat_header(columns, layout) or _has_blank_row(data, delimiter, columns, is_line_end):
        return None
    if len(layout.names) < layout.width and not _all_end_empty(data, delimiter, lines):
        return None
    return Fields({name: columns[place] for name, place in places.items()}, range(lines), lines, fast=True)


def _has_odd_quotes(data: bytes, delimiter: str) -> bool:
    # Arrow takes a quote after a space for text, and silently closes one that the block leaves open.
    if data.startswith(b" ") or (b' "' in data and any(f'{before} "'.encode() in data for before in f"{delimiter}\n ")):
        return True
    # It also ends a row at a lone carriage return, which could hide a quoted line end from the count of rows.
    if b"\r" in data:
        codes = np.frombuffer(data, np.uint8)
        if ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any():
            return True
    last = decode(data[data.rfind(b"\n", 0, -1) + 1 :])
    return next(split_records(last, delimiter, True)).fields is None


def _read(data: bytes, layout: Layout, read: set[int], floats: set[int]) -> dict[int, Text | Floats] | None:
    import pyarrow as pa
    from pyarrow import csv

    spellings = pa.dictionary(pa.int32(), pa.binary())
    # Arrow's own thread may drop the input last, and doing that to a Python object aborts an exiting interpreter.
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    try:
        table = csv.read_csv(
            pa.BufferReader(buffer),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=[*map(str, range(layout.width))]),
            csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                include_columns=[str(place) for place in read],
                column_types={str(place): pa.float64() if place in floats else spellings for place in read},
                null_values=MISSING_WORDS,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns: dict[int, Text | Floats] = {}
    for place in read:
        if table[str(place)].num_chunks != 1:
            return None
        array = table[str(place)].chunk(0)
        if place not in floats:
            columns[place] = Text(
                _view(array.indices, np.int32).copy(), list(map(decode, array.dictionary.to_pylist()))
            )
        elif (values := _floats(array)) is not None:
            columns[place] = values
        else:
            return None
    return columns


def _view(array: Any, dtype: type[np.generic]) -> NDArray[Any]:
    return np.frombuffer(array.buffers()[1], dtype, len(array))


def _floats(array: Any) -> Floats | None:
    """None if a value is not finite, since the reason to skip it depends on its spelling."""
    values = _view(array, np.float64).copy()
    if array.null_count:
        present = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), count=len(array), bitorder="little")
        values[present == 0] = np.nan
    return values if np.count_nonzero(np.isfinite(values)) + array.null_count == len(array) else None


def _may_repeat_header(columns: dict[int, Text | Floats], layout: Layout) -> bool:
    return layout.width > 1 and all(
        isinstance(column, Text)
        and any(layout.names[place] == value.strip().lstrip("\ufeff") for value in column.values)
        for place, column in columns.items()
    )


def _has_blank_row(data: bytes, delimiter: str, columns: dict[int, Text | Floats], is_line_end: NDArray[Any]) -> bool:
    empty: NDArray[np.bool_] | bool = True
    for column in sorted(columns.values(), key=lambda column: not isinstance(column, Text)):
        if isinstance(column, Text):
            blank = [is_blank([value]) for value in column.values]
            if not any(blank):
                return False
            empty &= np.array(blank).take(column.codes)
        else:
            empty &= np.isnan(column)
    if not np.any(empty):
        return False
    ends = np.flatnonzero(is_line_end)
    starts = np.concatenate(([0], ends[:-1] + 1))
    # A row with a letter or digit at either end is not blank, which spares nearly all of them a closer look.
    codes = np.frombuffer(data, np.uint8)
    is_word = np.array([code < 128 and chr(code).isalnum() and chr(code) != delimiter for code in range(256)])
    rows = np.flatnonzero(empty)
    rows = rows[~is_word[codes[starts[rows]]] & ~is_word[codes[ends[rows] - 1]]]
    return any(
        is_blank(decode(data[start:end]).replace('"', "").split(delimiter))
        for start, end in zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
    )


def _all_end_empty(data: bytes, delimiter: str, lines: int) -> bool:
    return sum(data.count(f"{delimiter}{end}".encode()) for end in ("\n", "\r\n")) == lines
