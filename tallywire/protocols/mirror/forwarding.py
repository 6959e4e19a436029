"""Single keys in rising order, as the gaps between them: about a byte each."""

from itertools import accumulate
from operator import sub
from typing import NamedTuple

from ... import limits
from .bits import Reader, Writer

_FIRST_JITTER = 32  # guesses that suit latencies at the default precision, until there is evidence
_FIRST_SPREAD = 128


class Forwarding(NamedTuple):
    """Running means of the keys that were forwarded, from which the next ones are coded."""

    size: int = 0
    lowest: int = 0
    jitter: int = 0  # how far the lowest key strays from its mean
    spread: int = 0  # the gap between neighbours, times the number of keys

    def write(self, writer: Writer, keys: list[int]) -> None:
        writer.signed(len(keys) - self.size, self._size_order)
        writer.signed(keys[0] - self.lowest, self.jitter.bit_length())
        if len(keys) > 1:
            writer.numbers(map(sub, keys[1:], keys), self._gap_order(len(keys)))

    def read(self, reader: Reader) -> list[int]:
        size = self.size + reader.signed(self._size_order)
        if not 0 < size <= limits.MIRROR_FORWARDED:
            raise ValueError(f"a report cannot forward {size:,} values")
        lowest = self.lowest + reader.signed(self.jitter.bit_length())
        order = self._gap_order(size)
        return list(accumulate([reader.number(order) for _ in range(size - 1)], initial=lowest))

    def after(self, keys: list[int]) -> "Forwarding":
        size = len(keys)
        if not self.size:
            return Forwarding(size, keys[0], _FIRST_JITTER, _FIRST_SPREAD)
        spread = self.spread
        if size > 1:
            # The middle gap, unlike the mean one, is not misled by a zero among the values or by two peaks.
            gap = sorted(map(sub, keys[1:], keys))[(size - 1) // 2]
            spread = (7 * spread + 3 * size * gap // 2) // 8
        lowest = (3 * self.lowest + keys[0]) // 4
        jitter = (7 * self.jitter + abs(keys[0] - self.lowest)) // 8
        return Forwarding((self.size + size + 1) // 2, lowest, jitter, spread)

    @property
    def _size_order(self) -> int:
        return max(self.size.bit_length() - 2, 0)

    def _gap_order(self, size: int) -> int:
        return max((self.spread // size).bit_length() - 1, 0)
