"""A message: a flag for a resync, the count's own message, and then an update for each pane that has changed."""

from collections.abc import Sequence
from itertools import accumulate
from operator import sub
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ..mirror.bits import BitReader, BitWriter
from .sketch import (
    HEIGHT_BITS,
    HEIGHT_MASK,
    Cells,
    addresses_of,
    cells_of,
    heights_of,
)

MANY_CELLS = 48  # cells that are coded as one block by numpy; fewer take less room and time one by one

_NO_SUCH_CELL = "a report has a cell that cannot be"

_Numbers = NDArray[np.int64]


class PaneUpdate(NamedTuple):
    """The part of a message that is about one pane: further cells, and the pane's present form and floor."""

    age: int
    dense: bool
    floor: int
    cells: Cells | list[int]  # in order


class SketchMessage(NamedTuple):
    """One message from a site, decoded."""

    resync: bool
    counter: bytes  # the message of the count of elements
    news: Sequence[PaneUpdate]


def encode(message: SketchMessage, register_bits: int) -> bytes:
    writer = BitWriter()
    writer.flag(message.resync)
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


def decode(data: bytes, register_bits: int, panes: int) -> SketchMessage:
    """Raises `ValueError` for what no site could send."""
    reader = BitReader(data)
    resync = reader.flag()
    counter = reader.octets() if reader.flag() else b""
    news = _read_news(reader, register_bits, panes)
    reader.finish()
    return SketchMessage(resync, counter, news)


def _read_news(reader: BitReader, register_bits: int, panes: int) -> list[PaneUpdate]:
    news = []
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
        read = read_few_cells if count < MANY_CELLS else _read_many_cells
        news.append(PaneUpdate(age, dense, floor, read(reader, count, floor, address_bits)))
    return news


def _write_cells(writer: BitWriter, news: PaneUpdate, address_bits: int) -> None:
    """The gaps between the addresses, which are in order, and the heights above the floor."""
    order = _gap_order(len(news.cells), address_bits)
    if len(news.cells) < MANY_CELLS:
        few = news.cells if isinstance(news.cells, list) else news.cells.tolist()
        addresses = [cell >> HEIGHT_BITS for cell in few]
        writer.numbers(map(sub, addresses, [0, *addresses]), order)
        writer.numbers([(cell & HEIGHT_MASK) - news.floor - 1 for cell in few], 0)
        return
    cells = np.asarray(news.cells, np.uint32)
    gaps: Any = np.diff(addresses_of(cells).astype(np.int64), prepend=0)
    heights = heights_of(cells).astype(np.int64) - (news.floor + 1)
    lowest = int(heights.min())
    writer.number(lowest)
    writer.octets(_block(gaps, heights - lowest, order))


def read_few_cells(reader: BitReader, count: int, floor: int, address_bits: int) -> list[int]:
    gaps = reader.numbers(count, _gap_order(count, address_bits))
    heights = reader.numbers(count, 0)
    if count and (sum(gaps) >> address_bits or max(heights) + floor >= limits.HLL_HEIGHT):
        raise ValueError(_NO_SUCH_CELL)
    least = floor + 1
    return [
        (address << HEIGHT_BITS) + least + height for address, height in zip(accumulate(gaps), heights, strict=True)
    ]


def _read_many_cells(reader: BitReader, count: int, floor: int, address_bits: int) -> Cells:
    lowest = min(reader.number(), limits.HLL_HEIGHT)
    gaps, heights = _from_block(reader.octets(), count, _gap_order(count, address_bits))
    addresses = gaps.cumsum()
    heights += lowest + floor + 1
    if addresses[-1] >= 2**address_bits or heights.max() > limits.HLL_HEIGHT:
        raise ValueError(_NO_SUCH_CELL)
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
