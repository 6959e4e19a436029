"""Whole numbers as a stream of bits, in exponential Golomb codes.

A number below 2**order takes order + 1 bits, and each doubling beyond that two more. The bits
are kept as text, which Python joins, searches and converts faster than it shifts integers.
"""

from collections.abc import Iterable

from ... import limits

_REMEMBERED = 256  # codes of each order


class _Codes(dict[int, str]):
    """A table of the codes of one order. Those of small numbers are worked out only once."""

    def __init__(self, order: int) -> None:
        self._order = order

    def __missing__(self, value: int) -> str:
        digits = f"{value + (1 << self._order):b}"
        code = digits.zfill(2 * len(digits) - self._order - 1)
        if value < _REMEMBERED:
            self[value] = code
        return code


_CODES = [_Codes(order) for order in range(limits.MIRROR_NUMBER_BITS)]


class BitWriter:
    """A message that is being written, field by field."""

    __slots__ = ("_fields",)

    def __init__(self) -> None:
        self._fields: list[str] = []

    def flag(self, value: object) -> None:
        self._fields.append("1" if value else "0")

    def number(self, value: int, order: int = 0) -> None:
        self._fields.append(_CODES[order][value])

    def numbers(self, values: Iterable[int], order: int) -> None:
        self._fields += map(_CODES[order].__getitem__, values)

    def signed(self, value: int, order: int = 0) -> None:
        self._fields.append(_CODES[order][2 * value if value >= 0 else -2 * value - 1])

    def octets(self, data: bytes) -> None:
        self.number(len(data), 2)
        if data:
            self._fields.append(_bits_of(data))

    def message(self) -> bytes:
        bits = "".join(self._fields)
        return (int(bits, 2) << -len(bits) % 8).to_bytes((len(bits) + 7) // 8)


class BitReader:
    """A message that is being read, field by field. Each method raises `ValueError` if its field is not there."""

    __slots__ = ("_bits", "_place")

    def __init__(self, message: bytes, start: int = 0) -> None:
        if not 0 < len(message) <= limits.MIRROR_MESSAGE_BYTES:
            raise ValueError(f"a report cannot have {len(message):,} bytes")
        self._bits = _bits_of(message)
        self._place = start

    def flag(self) -> bool:
        self._place += 1
        try:
            return self._bits[self._place - 1] == "1"
        except IndexError:
            raise ValueError("a report is cut short") from None

    def number(self, order: int = 0) -> int:
        start = self._place
        first_one = self._bits.find("1", start, start + limits.MIRROR_NUMBER_BITS)
        if first_one < 0:
            raise ValueError("a report is cut short, or has too large a number")
        end = self._place = 2 * first_one - start + order + 1
        if end > len(self._bits):
            raise ValueError("a report is cut short")
        return int(self._bits[first_one:end], 2) - (1 << order)

    def numbers(self, count: int, order: int) -> list[int]:
        """`number` so many times, in half the time."""
        bits, end, least = self._bits, self._place, 1 << order
        found = []
        for _ in range(count):
            first_one = bits.index("1", end, end + limits.MIRROR_NUMBER_BITS)
            end = 2 * first_one - end + order + 1
            found.append(int(bits[first_one:end], 2) - least)
        if end > len(bits):
            raise ValueError("a report is cut short")
        self._place = end
        return found

    def signed(self, order: int = 0) -> int:
        value = self.number(order)
        return ~(value >> 1) if value & 1 else value >> 1

    def octets(self) -> bytes:
        size = self.number(2)
        return self._take(8 * size).to_bytes(size) if size else b""

    def finish(self) -> None:
        if len(self._bits) - self._place >= 8 or "1" in self._bits[self._place :]:
            raise ValueError("a report goes on after its end")

    def _take(self, width: int) -> int:
        start = self._place
        self._place += width
        if self._place > len(self._bits):
            raise ValueError("a report is cut short")
        return int(self._bits[start : self._place], 2)


def _bits_of(data: bytes) -> str:
    return bin(int.from_bytes(b"\1" + data))[3:]
