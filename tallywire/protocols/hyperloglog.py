"""`hyperloglog`: the number of different items (Flajolet, Fusy, Gandouet and Meunier, 2007). It is not in the paper.

The answer is within eps of the truth with probability 1 − delta, by a normal approximation: m registers have a relative
standard error of 1.04/√m. At eps = 0.05 and delta = 0.01, m is 4,096, and a pane keeps its first 512 items apart.

A site keeps a sketch for each pane and sends the cells that rose. The coordinator takes maxima,
so an item that several sites, panes or labels have seen counts once. A `mirror` count of the
elements rides along. docs/distinct.md has the bounds and the format of a message.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b
from itertools import accumulate
from operator import sub
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .. import limits
from .batch import Batch
from .mirror.bits import BitReader, BitWriter
from .mirror.count import CountReplica, CountSite
from .mirror.sums import CountSum
from .reading import Reading
from .replicated import Replica, ReplicaSum, ReplicatedProtocol, ReplicatedSetting, ReplicatedSite, Totals

# The sketch.
#
# An item hashes to a cell, which is an address and a height. A sparse sketch keeps every cell, so
# it tells its items apart. A dense one has a register for each value of the address's lowest bits,
# which holds the greatest height. The height does not depend on the address, so sketches with
# different numbers of registers can be merged.


Cells = NDArray[np.uint32]  # each is an address times 64, plus a height
Registers = NDArray[np.uint8]

_HEIGHT_BITS = 6
_HEIGHT_MASK = 2**_HEIGHT_BITS - 1


def cells_of(addresses: NDArray[Any], heights: NDArray[Any]) -> Cells:
    cells: Cells = addresses.astype(np.uint32)
    cells <<= _HEIGHT_BITS
    cells |= heights.astype(np.uint32)
    return cells


def addresses_of(cells: Cells) -> NDArray[Any]:
    return cells >> _HEIGHT_BITS


def heights_of(cells: Cells) -> Registers:
    return np.asarray(cells & _HEIGHT_MASK, np.uint8)


class Sketch(NamedTuple):
    """The hashed summary of a set of items. It is a value, but that `take_rise` raises registers in place.

    `data` holds one byte for each register if it is dense, and else the cells in order.
    """

    dense: bool = False
    data: bytes = b""
    floor: int = 0  # heights up to this one may be missing

    @property
    def cells(self) -> Cells:
        """Those of a sparse sketch."""
        return np.frombuffer(self.data, "<u4")

    def registers(self, size: int) -> Registers:
        """As so many registers: a power of two, and no more than a dense sketch has. They must not be written to."""
        if not self.dense:
            return _raised(np.zeros(size, np.uint8), self.cells)
        registers = np.frombuffer(self.data, np.uint8)
        return registers if len(registers) == size else registers.reshape(-1, size).max(axis=0)

    def made_dense(self, size: int) -> "Sketch":
        return self if self.dense else Sketch(True, self.registers(size).tobytes())

    def adding(self, cells: Cells | list[int]) -> "Sketch":
        """A list is for a few cells, on which numpy would only lose time."""
        if not isinstance(cells, list):
            if self.dense:
                return self._replace(data=_raised(np.frombuffer(self.data, np.uint8).copy(), cells).tobytes())
            return sparse([self.cells, cells])
        data = bytearray(self.data)
        if self.dense:
            last = len(data) - 1
            for cell in cells:
                if data[cell >> _HEIGHT_BITS & last] < cell & _HEIGHT_MASK:
                    data[cell >> _HEIGHT_BITS & last] = cell & _HEIGHT_MASK
            return Sketch(True, bytes(data), self.floor)
        own = self.cells.data
        for cell in sorted(set(self.lacks(cells)), reverse=True):
            start = 4 * bisect_left(own, cell)
            data[start:start] = cell.to_bytes(4, "little")
        return Sketch(False, bytes(data))

    def lacks(self, cells: list[int]) -> list[int]:
        """Those of a few cells that would change it."""
        data = self.data
        if self.dense:
            last = len(data) - 1
            return [cell for cell in cells if data[cell >> _HEIGHT_BITS & last] < cell & _HEIGHT_MASK]
        own = self.cells.data
        return [cell for cell in cells if (place := bisect_left(own, cell)) == len(own) or own[place] != cell]

    def beyond(self, told: "Sketch", floor: int) -> Cells:
        """The cells above a floor that another sketch of the same form lacks, in order."""
        if not self.dense:
            return np.setdiff1d(self.cells, told.cells, assume_unique=True)
        registers = np.frombuffer(self.data, np.uint8)
        (risen,) = np.nonzero((registers > told.registers(len(registers))) & (registers > floor))
        return cells_of(risen, registers[risen])


def sparse(parts: Sequence[Cells]) -> Sketch:
    cells = np.sort(np.concatenate(parts))
    is_new = np.ones(len(cells), bool)
    is_new[1:] = cells[1:] != cells[:-1]
    return Sketch(False, cells[is_new].astype("<u4").tobytes())


def merged(sketches: Sequence[Sketch]) -> Sketch:
    """The sketch of the union. It is as coarse as the coarsest of them."""
    if len(sketches) <= 1:
        return sketches[0] if sketches else Sketch()
    cells = np.frombuffer(b"".join(sketch.data for sketch in sketches if not sketch.dense), "<u4")
    dense = [sketch for sketch in sketches if sketch.dense]
    if not dense:
        return sparse([cells])
    registers = _raised(np.zeros(min(len(sketch.data) for sketch in dense), np.uint8), cells)
    for sketch in dense:
        np.maximum(registers, sketch.registers(len(registers)), out=registers)
    return Sketch(True, registers.tobytes(), max(sketch.floor for sketch in dense))


def _raised(registers: Registers, cells: Cells) -> Registers:
    np.maximum.at(registers, addresses_of(cells) & (len(registers) - 1), heights_of(cells))
    return registers


# From items to cells, in the same way in every process and on every machine. Stored state depends on it.


_Hashes = NDArray[np.uint64]

_BLANK = blake2b(digest_size=8)
_ADDRESSES = 2**limits.HLL_ADDRESS_BITS


def hashed(items: Sequence[Any]) -> Cells:
    """A cell for each plain item, in no order. Its height is h with probability 2^-h."""
    hashes = _hashes(items)
    addresses = hashes & np.uint64(_ADDRESSES - 1)
    _, bit_lengths = np.frexp(hashes >> np.uint64(limits.HLL_ADDRESS_BITS))
    return cells_of(addresses, np.minimum(limits.HLL_HEIGHT + 1 - bit_lengths, limits.HLL_HEIGHT))


def hashed_few(texts: Sequence[str]) -> list[int]:
    """The same as a list, for a few items that are all text."""
    cells = []
    for text in texts:
        state = _BLANK.copy()
        state.update(b"s" + text.encode())
        rest, address = divmod(int.from_bytes(state.digest(), "little"), _ADDRESSES)
        cells.append(address << _HEIGHT_BITS | limits.HLL_HEIGHT + 1 - (rest.bit_length() or 1))
    return cells


def _hashes(items: Sequence[Any]) -> _Hashes:
    types = set(map(type, items))
    if types == {str}:
        return _digests([b"s" + item.encode() for item in items])
    if types == {int} and max(items) < 2**63:
        return _mixed(items)
    integers = [item for item in items if _is_small_integer(item)]
    others = [_encoded(item) for item in items if not _is_small_integer(item)]
    return np.concatenate([_mixed(integers), _digests(others)])


def _is_small_integer(item: Any) -> bool:
    return type(item) is int and item < 2**63


def _encoded(item: Any) -> bytes:
    """Different items are encoded differently, also 1, "1", b"1" and (1,)."""
    if type(item) is str:
        return b"s" + item.encode()
    if type(item) is bytes:
        return b"b" + item
    if type(item) is int:
        return b"i%d" % item
    return b"t" + b"".join(len(part).to_bytes(4) + part for part in map(_encoded, item))


def _digests(texts: list[bytes]) -> _Hashes:
    digests = []
    for text in texts:
        state = _BLANK.copy()  # twice as fast as making a new one
        state.update(text)
        digests.append(state.digest())
    return np.frombuffer(b"".join(digests), "<u8")


def _mixed(integers: Sequence[int]) -> _Hashes:
    """The outputs of the generator SplitMix64 (Steele, Lea and Flood, 2014) at these positions."""
    state = (np.array(integers, np.int64).view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> np.uint64(31)))


# From a sketch to a number of different items, with bounds; and how many registers a setting needs.
#
# The estimator is the "improved raw estimator" of Ertl, New cardinality estimation algorithms for
# HyperLogLog sketches (2017), which has no switch between two regimes, and so no bump in its bias.
# The items whose height is above a floor f are a sample at the rate 2^-f, and are counted in the same way.


_SPREAD = 1.04  # the relative standard error, times the square root of the number of registers
_MARGIN = 1.07  # on the standard error, since the logarithm of the estimate is only nearly normal
_FLOOR_COST = 1.08  # on the standard error, from a floor that hides as many registers as it may
_PAIR_COLLIDES = 2.0**-limits.HLL_ADDRESS_BITS / 3  # two heights are equal with probability 1/3
_HALVINGS = 0.5 ** np.arange(limits.HLL_HEIGHT + 1)


def register_bits(eps: float, delta: float) -> int:
    """The binary logarithm of the fewest registers whose bounds are within eps."""
    registers = (_deviations(delta) * _SPREAD * _MARGIN * _FLOOR_COST / math.log1p(eps)) ** 2
    return max(math.ceil(math.log2(registers)), limits.HLL_FEWEST_BITS)


def fits(eps: float, delta: float, panes: int) -> bool:
    """Whether a stream with this setting is within the limits."""
    bits = register_bits(eps, delta)
    return bits <= limits.HLL_MOST_BITS and panes << bits <= limits.HLL_WINDOW_REGISTERS


def estimate(sketch: Sketch, delta: float) -> tuple[float, float, float]:
    """The value, and bounds that hold with probability 1 − delta."""
    return _of_registers(sketch, delta) if sketch.dense else _of_cells(len(sketch.cells), delta)


def _of_cells(cells: int, delta: float) -> tuple[int, int, int]:
    """Each cell is an item. The further items, which share a cell, are few and nearly Poisson."""
    expected = cells * (cells + 1) / 2 * _PAIR_COLLIDES
    if expected <= delta:
        return cells, cells, cells
    log = math.log(1 / delta)
    most = 1.1 * expected + math.sqrt(2.2 * expected * log) + log / 3  # Bernstein, with a tenth for triples
    return cells + round(expected), cells, cells + math.ceil(most)


def _of_registers(sketch: Sketch, delta: float) -> tuple[float, float, float]:
    size = len(sketch.data)
    by_height = np.bincount(sketch.registers(size), minlength=limits.HLL_HEIGHT + 1)
    occupied = size - int(by_height[0])  # each of these surely has an item of its own
    above = by_height[sketch.floor + 1 :]
    scale = 2**sketch.floor
    # Where few items count, the error is Poisson rather than normal, and its tail is longer by about this much.
    skew = math.log(2 / delta) * (scale if sketch.floor else 1 / 3)
    if not above.any():
        return occupied, occupied, occupied + (skew if sketch.floor else 0)
    hidden = 1 - int(above.sum()) / size
    load = size / (2 * math.log(2)) / (size * _sigma(hidden) + float(above @ _HALVINGS[1 : len(above) + 1]))
    value = max(load * size * scale, occupied)
    # The information is that for a Poisson number of items, whose own variance is no part of our error.
    variance = max(1 / (size * _information(load)) - 1 / value, 0.5 / size)
    factor = math.exp(min(_deviations(delta) * _MARGIN * math.sqrt(variance), 3))
    low = max(math.ceil(value / factor - skew), occupied)
    high = math.floor(value * factor + skew)
    return round(value), min(low, round(value)), max(high, round(value))


def _sigma(share: float) -> float:
    """Ertl's series, which stands in for the heights that empty registers would have if heights could be negative."""
    total = share
    weight = 1
    while (share := share * share) > 1e-18:
        total += share * weight
        weight *= 2
    return total


def _information(load: float) -> float:
    """One register's Fisher information on the logarithm of the load, which is the items for each register."""
    rates = load * _HALVINGS
    at_most = np.exp(-rates)
    chances = np.diff(at_most, prepend=0)
    slopes = np.diff(rates * at_most, prepend=0)
    return float((slopes[chances > 0] ** 2 / chances[chances > 0]).sum())


@lru_cache(maxsize=64)
def _deviations(delta: float) -> float:
    return -NormalDist().inv_cdf(delta / 2)


# A message: a flag for a resync, the count's own message, and then an update for each pane that has changed.


_MANY = 48  # cells that are coded as one block by numpy; fewer take less room and time one by one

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
        read = _read_few_cells if count < _MANY else _read_many_cells
        news.append(PaneUpdate(age, dense, floor, read(reader, count, floor, address_bits)))
    return news


def _write_cells(writer: BitWriter, news: PaneUpdate, address_bits: int) -> None:
    """The gaps between the addresses, which are in order, and the heights above the floor."""
    order = _gap_order(len(news.cells), address_bits)
    if len(news.cells) < _MANY:
        few = news.cells if isinstance(news.cells, list) else news.cells.tolist()
        addresses = [cell >> _HEIGHT_BITS for cell in few]
        writer.numbers(map(sub, addresses, [0, *addresses]), order)
        writer.numbers([(cell & _HEIGHT_MASK) - news.floor - 1 for cell in few], 0)
        return
    cells = np.asarray(news.cells, np.uint32)
    gaps: Any = np.diff(addresses_of(cells).astype(np.int64), prepend=0)
    heights = heights_of(cells).astype(np.int64) - (news.floor + 1)
    lowest = int(heights.min())
    writer.number(lowest)
    writer.octets(_block(gaps, heights - lowest, order))


def _read_few_cells(reader: BitReader, count: int, floor: int, address_bits: int) -> list[int]:
    gaps = reader.numbers(count, _gap_order(count, address_bits))
    heights = reader.numbers(count, 0)
    if count and (sum(gaps) >> address_bits or max(heights) + floor >= limits.HLL_HEIGHT):
        raise ValueError(_NO_SUCH_CELL)
    least = floor + 1
    return [
        (address << _HEIGHT_BITS) + least + height for address, height in zip(accumulate(gaps), heights, strict=True)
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


# The site and the replica.
#
# A pane is sparse while it and the window have few items, so small counts are exact. A dense pane
# that follows busy ones has a floor, and heights up to it are held back: the window's registers are
# nearly all higher anyway. The replica knows the floor, so its bounds allow for it.


_EMPTY = Sketch()

_ONLY_OPEN_AND_DENSE = 0b00111  # the first bits of the usual message: no resync, no count, and cells of the age 0

_Rise = tuple[int, list[int]]  # a pane, and a few cells of its dense sketch
_News = tuple[int, Sequence[PaneUpdate]]  # the pane of a message, and its updates


@dataclass(frozen=True)
class DistinctReading(Reading):
    """A count of the elements, with the sketch of their items and the chance that its bounds may miss."""

    sketch: Sketch = field(default=_EMPTY, repr=False)
    delta: float = 0.5


class _PaneSketches:
    """The state that both ends hold: a sketch for each pane, by its number."""

    panes: dict[int, Sketch]

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.setting = setting
        self.panes = {}
        self._bits = register_bits(setting.eps, setting.delta)
        self._size = 2**self._bits
        self._kept_apart = max(self._size // 8, limits.HLL_FEWEST_KEPT_APART)

    def _bounded(self, sketch: Sketch) -> Sketch:
        too_many = not sketch.dense and len(sketch.data) > 4 * self._kept_apart
        return sketch.made_dense(self._size) if too_many else sketch

    def _after(self, sketch: Sketch, update: PaneUpdate) -> Sketch:
        sketch = (sketch.made_dense(self._size) if update.dense else sketch).adding(update.cells)
        return self._bounded(sketch if sketch.floor == update.floor else sketch._replace(floor=update.floor))

    def take_rise(self, rise: _Rise) -> None:
        pane, cells = rise
        sketch = self.panes.get(pane, _EMPTY)
        registers: Any = sketch.data
        if type(registers) is not bytearray:
            registers = bytearray(sketch.made_dense(self._size).data)
            self.panes = self.panes | {pane: Sketch(True, registers, sketch.floor)}
        for cell in cells:
            if registers[cell >> _HEIGHT_BITS] < cell & _HEIGHT_MASK:
                registers[cell >> _HEIGHT_BITS] = cell & _HEIGHT_MASK

    def _since(self, first: int) -> dict[int, Sketch]:
        return {pane: sketch for pane, sketch in self.panes.items() if pane >= first}


class DistinctSite(_PaneSketches, ReplicatedSite):
    """The site of a distinct count. It speaks whenever a cell above the floor has risen."""

    stored = ("panes", "counter")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counter = CountSite(setting)
        self._told: dict[int, Sketch] = {}  # each pane as it was at the last report, with the floor that it was given
        self._reviewed: int | None = None  # the pane in which the floors were last checked
        self._risen: list[int] | None = None  # the cells that have risen since the last report, if they are few

    def add(self, batch: Batch, pane: int) -> None:
        self.counter.add(batch, pane)
        self.panes[pane] = self._bounded(self._open(pane).adding(hashed(batch.values)))
        self._risen = None

    def add_few(self, elements: Sequence[Any], pane: int) -> None:
        self.counter.add_few(elements, pane)
        sketch = self._open(pane)
        items = list(set(elements))
        cells = hashed_few(items) if set(map(type, items)) == {str} else hashed(items).tolist()
        if risen := sketch.lacks(cells):
            self.panes[pane] = self._bounded(sketch.adding(risen))
            self._risen = None if self._risen is None or len(self._risen) >= _MANY else self._risen + risen

    def _open(self, pane: int) -> Sketch:
        if pane not in self.panes:
            self.panes = self._since(pane - self.setting.panes + 1)
            busy = np.count_nonzero(self._registers(self.panes)) > self._kept_apart
            self.panes[pane] = _EMPTY.made_dense(self._size) if busy else _EMPTY
        return self.panes[pane]

    def report(self, pane: int) -> bytes:
        same_form = pane == self._reviewed and pane in self._told and self._told[pane].dense == self.panes[pane].dense
        news = self._few_news(pane, self._risen) if same_form and self._risen is not None else self._news(pane)
        return self._message(False, self.counter.report(pane), news)

    def resync(self, pane: int) -> bytes:
        self._told = {}
        self._reviewed = None
        return self._message(True, self.counter.resync(pane), self._news(pane))

    def hand_over(self, pane: int) -> bytes:
        return self._message(False, self.counter.hand_over(pane), self._news(pane, leaving=True))

    def _message(self, resync: bool, count: bytes, news: list[PaneUpdate]) -> bytes:
        return encode(SketchMessage(resync, count, news), self._bits) if count or news else b""

    def _few_news(self, pane: int, risen: list[int]) -> list[PaneUpdate]:
        """What `_news` would find, when nothing has happened but that these cells have risen."""
        dense, data, _ = self.panes[pane]
        floor = self._told[pane].floor
        self._told[pane] = Sketch(dense, data, floor)
        self._risen = []
        if dense:
            addresses = {cell >> _HEIGHT_BITS & len(data) - 1 for cell in risen if cell & _HEIGHT_MASK > floor}
            risen = [address << _HEIGHT_BITS | data[address] for address in addresses]
        return [PaneUpdate(0, dense, floor, sorted(set(risen)))] if risen else []

    def _news(self, pane: int, *, leaving: bool = False) -> list[PaneUpdate]:
        self._risen = []
        window = self._since(pane - self.setting.panes + 1)
        floors = dict.fromkeys(window, 0) if leaving else self._floors(window, pane)
        found = []
        for number in sorted(window, reverse=True):
            sketch, floor, told = window[number], floors[number], self._told.get(number, _EMPTY)
            if (sketch.dense, sketch.data, floor) != told:
                cells = sketch.beyond(_as_heard(told), floor)
                if len(cells) or (sketch.dense, floor) != (told.dense, told.floor):
                    found.append(PaneUpdate(pane - number, sketch.dense, floor, cells))
        self._told = {number: sketch._replace(floor=floors[number]) for number, sketch in window.items()}
        return found

    def _floors(self, window: dict[int, Sketch], pane: int) -> dict[int, int]:
        """A floor never rises. The window thins only when a pane leaves, so one check in each pane is enough."""
        floors = {number: self._told.get(number, _EMPTY).floor for number in window}
        if pane == self._reviewed:
            return floors
        self._reviewed = pane
        shares = np.bincount(self._registers(window)).cumsum() / self._size
        fitting = max(int(shares.searchsorted(limits.HLL_HIDDEN_AT_FIRST, "right")) - 1, 0)
        highest = max(int(shares.searchsorted(limits.HLL_HIDDEN_AT_MOST, "right")) - 1, 0)
        for number, sketch in window.items():
            if sketch.dense and (number not in self._told or floors[number] > highest):
                floors[number] = fitting
        return floors

    def _registers(self, panes: dict[int, Sketch]) -> Registers:
        return merged(list(panes.values())).registers(self._size)


def _as_heard(told: Sketch) -> Sketch:
    """Without what its floor held back."""
    if not told.floor:
        return told
    registers = np.frombuffer(told.data, np.uint8)
    return told._replace(data=(registers * (registers > told.floor)).tobytes())


class DistinctReplica(_PaneSketches, Replica):
    """The coordinator's copy of one site's sketches.

    It keeps one pane beyond the window, for a site whose clock is a little ahead.
    """

    stored = ("panes", "counter")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counter = CountReplica(setting)
        self.news: _News | None = None  # of the message that led to it, unless that was a resync

    def updated(self, message: bytes, pane: int) -> tuple[Self, Totals]:
        resync, count, news = decode(message, self._bits, self.setting.panes)
        if not count and (resync or self.counter.pane is None):
            raise ValueError("the first report of a stream must be a resync")
        counter, gain = self.counter.updated(count, pane) if count else (self.counter, Totals())
        oldest = pane - self.setting.panes
        # A resync does not reach the pane beyond the window, and what is known of that stays true.
        last = oldest if resync else pane
        panes = {number: sketch for number, sketch in self.panes.items() if oldest <= number <= last}
        for update in news:
            panes[pane - update.age] = self._after(panes.get(pane - update.age, _EMPTY), update)
        return self._with(counter, panes, None if resync else (pane, news)), gain

    def rise_in(self, message: bytes, pane: int) -> _Rise | None:
        sketch = self.panes.get(pane)
        if sketch is None or not sketch.dense or not message or message[0] >> 3 != _ONLY_OPEN_AND_DENSE:
            return None
        try:
            reader = BitReader(message, start=5)
            floor, count = reader.number(), reader.number(1)
            if floor != sketch.floor or count >= _MANY:
                return None
            cells = _read_few_cells(reader, count, floor, self._bits)
            reader.finish()  # which also takes the flag that no other pane follows
        except ValueError:  # `updated` will read the rest, or say what is wrong
            return None
        return pane, cells

    def folded(self, other: Self) -> Self:
        numbers = self.panes.keys() | other.panes.keys()
        oldest = max(numbers, default=0) - self.setting.panes
        panes = {
            number: self._bounded(merged([part.panes[number] for part in (self, other) if number in part.panes]))
            for number in numbers
            if number >= oldest
        }
        return self._with(self.counter.folded(other.counter), panes)

    @classmethod
    def reading(cls, replicas: Sequence[Self], first: int) -> DistinctReading:
        counted = CountReplica.reading([replica.counter for replica in replicas], first)
        sketch = merged([sketch for replica in replicas for sketch in replica._since(first).values()])
        return DistinctReading(counted.count, counted.count_error, sketch=sketch, delta=replicas[0].setting.delta)

    def _with(self, counter: CountReplica, panes: dict[int, Sketch], news: _News | None = None) -> Self:
        after = object.__new__(type(self))
        after.__dict__.update(self.__dict__, counter=counter, panes=panes, news=news)
        return after


class DistinctSum(_PaneSketches, ReplicaSum[DistinctReplica]):
    """The union of many replicas. No item can be taken out of a union, so it is `stale` after a replica was."""

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self._kept_apart = max(self._kept_apart, limits.HLL_SUM_KEPT_APART)
        self._counter = CountSum(setting)
        self._first = -math.inf
        self._floors: Counter[tuple[int, int]] = Counter()  # the sketches that have each floor, by pane and floor

    def replace(self, before: DistinctReplica | None, after: DistinctReplica | None) -> None:
        if before is None and after is not None:
            self._counter.replace(None, after.counter)
            self._add(after)
        elif before is None or after is None or after.news is None:
            self.stale = True
        else:
            if before.counter is not after.counter:
                self._counter.replace(before.counter, after.counter)
            self._follow(before, *after.news)

    def take_rise(self, rise: _Rise) -> None:
        if rise[0] >= self._first:
            super().take_rise(rise)

    def fold(self, parts: Sequence[DistinctReplica], whole: DistinctReplica) -> None:
        self._counter.fold([part.counter for part in parts], whole.counter)
        for part in parts:
            self._floors.subtract((pane, sketch.floor) for pane, sketch in part.panes.items())
        self._add(whole)

    def expire(self, first: int) -> None:
        self._first = max(self._first, first)
        self._counter.expire(first)
        self.panes = self._since(first)
        self._floors = Counter({key: sketches for key, sketches in self._floors.items() if key[0] >= first})

    def has_elements(self, first: int) -> bool:
        return self._counter.has_elements(first)

    def summary(self, first: int) -> DistinctReplica:
        replica = DistinctReplica(self.setting)
        replica.counter = self._counter.summary(first)
        sketch = merged(list(self._since(first).values()))
        floor = max((floor for (pane, floor), held in self._floors.items() if held and pane >= first), default=0)
        replica.panes = {first: sketch._replace(floor=floor)}
        return replica

    def _add(self, replica: DistinctReplica) -> None:
        for pane, sketch in replica.panes.items():
            if pane >= self._first:
                self._floors[pane, sketch.floor] += 1
                self.panes[pane] = self._bounded(merged([self.panes.get(pane, _EMPTY), sketch._replace(floor=0)]))

    def _follow(self, before: DistinctReplica, newest: int, news: Sequence[PaneUpdate]) -> None:
        for age, dense, floor, cells in news:
            if (pane := newest - age) < self._first:
                continue
            if (old := before.panes.get(pane)) is None or old.floor != floor:
                self._floors[pane, floor] += 1
                if old is not None:
                    self._floors[pane, old.floor] -= 1
            self.panes[pane] = self._after(self.panes.get(pane, _EMPTY), PaneUpdate(age, dense, 0, cells))


PROTOCOL = ReplicatedProtocol("hyperloglog", DistinctSite, DistinctReplica, DistinctSum)
