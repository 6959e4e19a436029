"""Arrow's CSV parser, for blocks that `regular` has checked.

Results are taken straight from Arrow's buffers, because its conversions to and from numpy import pandas.
"""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.encoding import decode
from tallywire.inputs.formats.records import Dialect
from tallywire.inputs.model import Floats, Text
from tallywire.inputs.numbers import MISSING_WORDS

from ...limits import WEIGHT


def is_installed() -> bool:
    try:
        importlib.import_module("pyarrow.csv")
    except ImportError:
        return False
    return True


def read_columns(
    data: bytes, dialect: Dialect, width: int, types: Mapping[int, type]
) -> dict[int, Text | Floats] | None:
    """The columns as their types or, failing that, all as text. None if a row has another width."""
    import pyarrow as pa

    # Arrow's own thread may drop the input last, and doing that to a Python object aborts an exiting interpreter.
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    may_be_hexadecimal = int in types.values() and _has_hexadecimal_prefix(data)
    if not may_be_hexadecimal and set(types.values()) != {str} and (columns := _read(buffer, dialect, width, types)):
        return columns
    return _read(buffer, dialect, width, dict.fromkeys(types, str))


def _has_hexadecimal_prefix(data: bytes) -> bool:
    """Arrow takes 0x1F for an integer. A plain search would stop at every zero, and numbers are full of them."""
    codes = np.frombuffer(data, np.uint8)
    return any(letter in data and ((codes[1:] == letter) & (codes[:-1] == ord("0"))).any() for letter in b"xX")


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
    usable = np.isfinite(values) if kind is float else values < WEIGHT
    return values if np.count_nonzero(usable) + array.null_count == len(array) else None
