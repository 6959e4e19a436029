"""A message: a flag for a retell, the count's own message, and then the news of each pane that has any."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ..mirror.bits import Reader, Writer
from .sketch import Cells, addresses_of, cells_of, heights_of

_MANY = 48  # cells that are coded as one block by numpy; fewer take less room and time one by one

_Numbers = NDArray[np.int64]


class News(NamedTuple):
    """Further cells of one pane, and the form and the floor that it has now."""

    age: int
    dense: bool
    floor: int
    cells: Cells


class Message(NamedTuple):
    """All that a site says at once."""

    retell: bool
    counter: bytes  # the message of the count of elements
    news: Sequence[News]


def encode(message: Message, register_bits: int) -> bytes:
    writer = Writer()
    writer.flag(message.retell)
    writer.flag(message.counter)
    if message.counter:
        writer.octets(message.counter)
    for news in message.news:
        writer.flag(True)
        writer.number(news.age)
        writer.flag(news.dense)
        if news.dense:
            writer.number(news.floor)
        writer.number(len(news.cells), 1)
        if len(news.cells):
            _write_cells(writer, news, register_bits if news.dense else limits.HLL_ADDRESS_BITS)
    writer.flag(False)
    return writer.message()


def decode(data: bytes, register_bits: int, panes: int) -> Message:
    """Raises `ValueError` for what no site could send."""
    reader = Reader(data)
    retell = reader.flag()
    counter = reader.octets() if reader.flag() else b""
    news = list(_read_news(reader, register_bits, panes))
    reader.finish()
    return Message(retell, counter, news)


def _read_news(reader: Reader, register_bits: int, panes: int) -> Iterator[News]:
    youngest = 0
    while reader.flag():
        age = reader.number()
        dense = reader.flag()
        floor = reader.number() if dense else 0
        count = reader.number(1)
        if not youngest <= age < panes or floor >= limits.HLL_HEIGHT or count > 2**register_bits:
            raise ValueError("a report has a pane, a floor or a number of cells that cannot be")
        youngest = age + 1
        address_bits = register_bits if dense else limits.HLL_ADDRESS_BITS
        cells = _read_cells(reader, count, floor, address_bits) if count else np.zeros(0, np.uint32)
        yield News(age, dense, floor, cells)


def _write_cells(writer: Writer, news: News, address_bits: int) -> None:
    """The gaps between the addresses, which are in order, and the heights above the floor."""
    gaps = addresses_of(news.cells).astype(np.int64)
    gaps[1:] -= gaps[:-1].copy()
    heights = heights_of(news.cells).astype(np.int64) - (news.floor + 1)
    order = _gap_order(len(gaps), address_bits)
    if len(gaps) < _MANY:
        writer.numbers(gaps.tolist(), order)
        writer.numbers(heights.tolist(), 0)
        return
    lowest = int(heights.min())
    writer.number(lowest)
    writer.octets(_block(gaps, heights - lowest, order))


def _read_cells(reader: Reader, count: int, floor: int, address_bits: int) -> Cells:
    order = _gap_order(count, address_bits)
    if count < _MANY:  # as floats, which no number can overflow
        lowest = 0
        gaps = np.array([reader.number(order) for _ in range(count)], float)
        heights = np.array([reader.number() for _ in range(count)], float)
    else:
        lowest = min(reader.number(), limits.HLL_HEIGHT)
        gaps, heights = _from_block(reader.octets(), count, order)
    addresses = gaps.cumsum()
    heights += lowest + floor + 1
    if addresses[-1] >= 2**address_bits or heights.max() > limits.HLL_HEIGHT:
        raise ValueError("a report has a cell that cannot be")
    return cells_of(addresses, heights)


def _gap_order(count: int, address_bits: int) -> int:
    """The low bits of a gap, which are as good as random."""
    return max(address_bits - count.bit_length(), 0)


def _block(gaps: _Numbers, heights: _Numbers, order: int) -> bytes:
    """A Rice code: the low bits of all gaps, then the rest of each gap and each height as so many zeros and a one."""
    low_bits = (gaps[:, None] >> np.arange(order) & 1).astype(np.uint8)
    ones = (np.concatenate([gaps >> order, heights]) + 1).cumsum() - 1
    unary = np.zeros(ones[-1] + 1, np.uint8)
    unary[ones] = 1
    return np.packbits(np.concatenate([low_bits.ravel(), unary])).tobytes()


def _from_block(block: bytes, count: int, order: int) -> tuple[_Numbers, _Numbers]:
    bits = np.unpackbits(np.frombuffer(block, np.uint8))
    unary = bits[count * order :]
    if np.count_nonzero(unary) != 2 * count:
        raise ValueError("a report has the wrong number of cells")
    numbers = np.diff(np.flatnonzero(unary), prepend=-1) - 1
    low = bits[: count * order].reshape(count, order) @ (1 << np.arange(order))
    return numbers[:count] << order | low, numbers[count:]
