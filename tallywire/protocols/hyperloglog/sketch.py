"""What is kept of a set of items. It is a value: every change gives a new sketch.

An item hashes to a cell, which is an address and a height. A sparse sketch keeps every cell, so
it tells its items apart. A dense one has a register for each value of the address's lowest bits,
which holds the greatest height. The height does not depend on the address, so sketches with
different numbers of registers can be merged.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[np.uint32]  # each is an address times 64, plus a height
Registers = NDArray[np.uint8]

_HEIGHT_BITS = 6


def cells_of(addresses: NDArray[Any], heights: NDArray[Any]) -> Cells:
    cells: Cells = addresses.astype(np.uint32)
    cells <<= _HEIGHT_BITS
    cells |= heights.astype(np.uint32)
    return cells


def addresses_of(cells: Cells) -> NDArray[Any]:
    return cells >> _HEIGHT_BITS


def heights_of(cells: Cells) -> Registers:
    return np.asarray(cells & (2**_HEIGHT_BITS - 1), np.uint8)


class Sketch(NamedTuple):
    """`data` holds one byte for each register if it is dense, and else the cells in order."""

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

    def adding(self, cells: Cells) -> "Sketch":
        if self.dense:
            return self._replace(data=_raised(np.frombuffer(self.data, np.uint8).copy(), cells).tobytes())
        return sparse([self.cells, cells])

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
