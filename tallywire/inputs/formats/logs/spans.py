"""Look at many places of a block's bytes at once, and cut columns out of it, with no Python call for each line."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tallywire.inputs.encoding import decode
from tallywire.inputs.model import Floats, Text

Places = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Zeros around the block, so that a look to either side of a place needs no check. No look reaches further.
_MARGIN = 64


class Spans(NamedTuple):
    """One stretch of bytes for each row. They are in order, and do not overlap."""

    starts: Places
    ends: Places

    def where(self, mask: Mask) -> "Spans":
        return self if mask.all() else Spans(self.starts[mask], self.ends[mask])


class Bytes:
    """A block of lines. A line feed stands before the first line, too."""

    def __init__(self, block: bytes) -> None:
        self.data = b"".join((bytes(_MARGIN), b"\n", block, bytes(2 * _MARGIN)))
        self.codes = np.frombuffer(self.data, np.uint8)
        self._words: NDArray[np.uint64] = np.ndarray(len(self.data) - 7, "<u8", self.data, strides=(1,))

    def find_all(self, character: str) -> Places:
        return np.flatnonzero(self.codes == ord(character))

    def has(self, places: Places, text: str) -> Mask:
        """Whether a text of at most eight bytes begins at each place."""
        if len(text) == 1:
            found: Mask = self.codes.take(places) == ord(text)
            return found
        return begin_with(self.words(places), text)

    def words(self, places: Places) -> NDArray[np.uint64]:
        """The eight bytes from each place on, as one number."""
        return self._words[places]

    def whole_numbers(self, spans: Spans) -> Floats:
        """The numbers that spans of at most 15 digits spell. Any other character counts as 0."""
        lengths = spans.ends - spans.starts
        numbers = np.zeros(len(lengths))
        for place in range(lengths.max(initial=0)):
            codes = self.codes.take(spans.ends - 1 - place)
            numbers += (codes - ord("0")) * (is_digit(codes) & (place < lengths)) * 10.0**place
        return numbers

    def after(self, places: Places, reach: int) -> NDArray[np.uint8]:
        """A row of bytes from each place on."""
        return sliding_window_view(self.codes, reach)[places]

    def before(self, places: Places, reach: int) -> NDArray[np.uint8]:
        """A row of the bytes before each place."""
        return self.after(places - reach, reach)

    def text(self, spans: Spans) -> Text:
        """The column that these spans hold."""
        if len(spans.starts) and find_spec("pyarrow") is not None:
            codes, spellings = self._encode_with_arrow(spans)
        else:
            codes, spellings = self._encode(spans)
        # No span holds a line feed, so all are decoded in one call.
        return Text(codes, decode(b"\n".join(spellings)).split("\n") if spellings else [])

    def _encode(self, spans: Spans) -> tuple[NDArray[np.int32], list[bytes]]:
        data = self.data
        index: dict[bytes, int] = {}
        bounds = zip(spans.starts.tolist(), spans.ends.tolist(), strict=True)
        codes = [index.setdefault(data[start:end], len(index)) for start, end in bounds]
        return np.array(codes, np.int32), list(index)

    def _encode_with_arrow(self, spans: Spans) -> tuple[NDArray[np.int32], list[bytes]]:
        import pyarrow as pa

        # The block is taken for an array whose every other value, the stretch between two spans, is null.
        offsets = np.column_stack(spans).astype(np.int32).ravel()
        count = len(offsets) - 1
        is_span = b"\x55" * (count // 8 + 1)
        buffers = [pa.py_buffer(part) for part in (is_span, offsets, self.data)]
        encoded = pa.Array.from_buffers(pa.binary(), count, buffers).dictionary_encode()
        codes = np.frombuffer(encoded.indices.buffers()[1], np.int32, count)[::2].copy()
        return codes, encoded.dictionary.to_pylist()


def begin_with(words: NDArray[np.uint64], text: str) -> Mask:
    found: Mask = words & np.uint64(256 ** len(text) - 1) == np.uint64(int.from_bytes(text.encode(), "little"))
    return found


def is_digit(codes: NDArray[np.uint8]) -> Mask:
    return codes - np.uint8(ord("0")) < 10


def distance_back(found: Mask) -> Places:
    """For rows from `Bytes.before`: how many bytes lie after the last one found. 0 also if none is."""
    distances: Places = found[:, ::-1].argmax(axis=1)
    return distances


def interleave(is_first: Mask, first: Text, second: Text) -> Text:
    """One column from two, which hold the rows where `is_first` is true and those where it is false."""
    if not len(second.codes):
        return first
    # A column whose values are all distinct is converted sooner.
    values = list(first.values)
    known = dict(zip(values, range(len(values)), strict=True))
    for value in second.values:
        if known.setdefault(value, len(values)) == len(values):
            values.append(value)
    codes = np.empty(len(is_first), np.int32)
    codes[is_first] = first.codes
    codes[~is_first] = np.array([known[value] for value in second.values], np.int32).take(second.codes)
    return Text(codes, values)
