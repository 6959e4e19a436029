"""The sketch of a set of items, how items are hashed into it, and what it says of their number.

An item hashes to a cell, which is an address and a height. A sparse sketch keeps every cell, so
it tells its items apart. A dense one has a register for each value of the address's lowest bits,
which holds the greatest height. The height does not depend on the address, so sketches with
different numbers of registers can be merged.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import limits

Cells = NDArray[np.uint32]  # each is an address times 64, plus a height
Registers = NDArray[np.uint8]

HEIGHT_BITS = 6
HEIGHT_MASK = 2**HEIGHT_BITS - 1


def cells_of(addresses: NDArray[Any], heights: NDArray[Any]) -> Cells:
    cells: Cells = addresses.astype(np.uint32)
    cells <<= HEIGHT_BITS
    cells |= heights.astype(np.uint32)
    return cells


def addresses_of(cells: Cells) -> NDArray[Any]:
    return cells >> HEIGHT_BITS


def heights_of(cells: Cells) -> Registers:
    return np.asarray(cells & HEIGHT_MASK, np.uint8)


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
            raise_few(data, cells)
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
            return [cell for cell in cells if data[cell >> HEIGHT_BITS & last] < cell & HEIGHT_MASK]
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


def raise_few(registers: bytearray, cells: list[int]) -> None:
    last = len(registers) - 1
    for cell in cells:
        if registers[cell >> HEIGHT_BITS & last] < cell & HEIGHT_MASK:
            registers[cell >> HEIGHT_BITS & last] = cell & HEIGHT_MASK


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
        cells.append(address << HEIGHT_BITS | limits.HLL_HEIGHT + 1 - (rest.bit_length() or 1))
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
