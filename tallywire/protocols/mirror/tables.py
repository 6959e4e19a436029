"""The true counts of items at a site: a Misra–Gries table for each pane."""

from typing import Any, ClassVar

import msgpack

from ..base import Stateful

_LOSS = 1 / 3  # the share of eps that a table may lose; the rest is for what the site holds back
_OVERFILL = 1.5  # a table grows to this many times its size before it is trimmed


def trimmed(table: dict[Any, int], size: int) -> tuple[dict[Any, int], int]:
    """At most `size` items, and what was taken off every count. That removes over `size` times as much in all."""
    if len(table) <= size:
        return table, 0
    cut = sorted(table.values())[-size - 1]
    return {item: count - cut for item, count in table.items() if count > cut}, cut


class Tables(Stateful):
    """In each row, an item's true count is from that in the table to `losses[row]` more."""

    stored: ClassVar[tuple[str, ...]] = ("open", "closed", "losses")
    open: dict[Any, int]
    closed: list[bytes]
    losses: list[int]

    def __init__(self, eps: float) -> None:
        self.open = {}
        self.closed = []  # packed, since they are read only once a pane, and dicts take six times the memory
        self.losses = [0]
        self._size = int(1 / (_LOSS * eps)) + 8

    def add(self, items: list[Any], weights: list[int]) -> bool:
        """Add distinct items to the open pane. True if the table had to be trimmed."""
        table = self.open
        get = table.get
        for item, weight in zip(items, weights, strict=True):
            table[item] = get(item, 0) + weight
        if len(table) <= _OVERFILL * self._size:
            return False
        self.open, cut = trimmed(table, self._size)
        self.losses[0] += cut
        return True

    def roll(self, rows: int) -> None:
        """Open a pane, and keep this many rows."""
        table, cut = trimmed(self.open, self._size)
        self.closed = [msgpack.packb([list(table), list(table.values())]), *self.closed][: rows - 1]
        self.losses = [0, self.losses[0] + cut, *self.losses[1:]][:rows]
        self.open = {}

    def rows(self) -> list[dict[Any, int]]:
        closed = (msgpack.unpackb(packed, use_list=False) for packed in self.closed)
        return [self.open, *(dict(zip(items, counts, strict=True)) for items, counts in closed)]
