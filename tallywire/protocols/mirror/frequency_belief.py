"""What the coordinator believes about a frequency: a count for some items in each pane, and 0 for all others."""

import heapq
import math
from typing import Any, ClassVar, Self

import msgpack

from ... import limits
from ...limits import ITEM_BYTES, ITEM_PARTS, TOTAL
from .. import shapes
from ..replicated import ReplicatedSetting
from .belief import Belief
from .bits import Reader, Writer

_PREDICTED = 64  # items; each costs time in every report, and a rarer one seldom needs a correction
_RECENT = 0.15  # the prediction follows the shortest run that has this share of the basis
_STALE = 1 / 16  # the prediction is renewed when this share of the basis is new
_PACKED = b"\xff"  # begins an item that is not text; no UTF-8 has this byte


def most_names(eps: float) -> int:
    return int(limits.NAMES_PER_EPS / eps) + 256


def spelling(item: Any) -> bytes:
    return item.encode() if type(item) is str else _PACKED + msgpack.packb(item)


def _item(spelt: bytes) -> Any:
    try:
        if spelt.startswith(_PACKED):
            item = msgpack.unpackb(spelt[1:], use_list=False, max_array_len=ITEM_PARTS, max_map_len=0, max_ext_len=0)
        else:
            item = spelt.decode()
    except (ValueError, msgpack.UnpackException):
        item = None
    if not 0 <= shapes.item_bytes(item) <= ITEM_BYTES:
        raise ValueError("a report spells something that is no item")
    return item


class FrequencyBelief(Belief):
    """An item is spelt once, and then goes by its place in `names` until a review finds it in no pane."""

    stored: ClassVar[tuple[str, ...]] = (
        *Belief.stored,
        "tables",
        "names",
        "name_bytes",
        "shares",
        "shared_at",
        "excess",
    )
    tables: list[dict[Any, int]]
    names: list[Any]
    shares: dict[Any, float]
    excess: list[int]

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.tables = [{}]  # for each row
        self.names = []
        self.name_bytes = 0
        self.shares = {}  # of each new element, that an item is predicted to get
        self.shared_at = 0  # the lifetime count when `shares` was made
        self.excess = [0]  # for each run: what the site could not mend, beyond the slack

    @property
    def lead_share(self) -> float:
        return 0.9

    def copy(self) -> Self:
        twin = super().copy()
        twin.tables = [self.tables[0].copy(), *self.tables[1:]]
        return twin

    def roll(self, panes: int) -> None:
        super().roll(panes)
        self.tables = [{}, *self.tables[: len(self.ages) - 1]]
        self.excess = [0] * len(self.ages)

    def predict(self, change: int, dither: float) -> None:
        basis = sum(self.counts[: self.basis + 1])
        if change > 0 and self.lifetime - self.shared_at > _STALE * basis:
            self._renew_shares(change)
        table = self.tables[0]
        for item, share in self.shares.items():
            self._set(table, item, max(table.get(item, 0) + math.floor(share * change + dither), 0))

    def ahead(self, item: Any) -> int:
        """The item's part of the lead."""
        return int(self.lead * self.shares.get(item, 0))

    def tidy_names(self) -> None:
        """Forget the items that are in no pane, and give the frequent ones the short numbers."""
        totals = dict.fromkeys(self.names, 0)
        for table in self.tables:
            for item, count in table.items():
                totals[item] += count
        self.names = sorted((item for item, total in totals.items() if total), key=totals.__getitem__, reverse=True)
        self.name_bytes = sum(len(spelling(item)) for item in self.names)
        self.shares = {item: share for item, share in self.shares.items() if totals[item]}

    def write_corrections(self, writer: Writer, row: int, changes: dict[Any, int], numbers: dict[Any, int]) -> None:
        """Tell what to add to some items of one pane. New items are entered in `names` and in `numbers`."""
        known = sorted(numbers[item] for item in changes if item in numbers)
        new = sorted((spelling(item), item) for item in changes if item not in numbers)
        table = self.tables[row]
        order = self._change_order
        writer.number(len(known))
        last = -1
        for number in known:
            writer.number(number - last - 1, self._number_order)
            item = self.names[number]
            writer.flag(changes[item] < 0)
            writer.number(abs(changes[item]) - 1, order)
            self._set(table, item, table.get(item, 0) + changes[item])
            last = number
        writer.number(len(new))
        previous = spelling(self.names[-1]) if new and self.names else b""
        for spelt, item in new:
            shared = _shared_bytes(previous, spelt)
            writer.number(shared, 2)
            writer.octets(spelt[shared:])
            writer.number(changes[item] - 1, order)
            numbers[item] = len(self.names)
            self.names.append(item)
            self.name_bytes += len(spelt)
            table[item] = changes[item]
            previous = spelt

    def write_excess(self, writer: Writer, excess: list[int]) -> None:
        writer.flag(any(excess))
        if any(excess):
            for amount in excess:
                writer.number(amount)
        self.excess = excess

    def read_corrections(self, reader: Reader, *, review: bool) -> None:
        if not review:
            self._read_changes(reader, self.tables[0])
            return
        self.tidy_names()
        self.tables = [table.copy() for table in self.tables]
        for table in self.tables:
            self._read_changes(reader, table)
        stated = reader.flag()
        self.excess = [reader.number() if stated else 0 for _ in self.tables]

    def _read_changes(self, reader: Reader, table: dict[Any, int]) -> None:
        order = self._change_order
        number = -1
        for _ in range(reader.number()):
            number += reader.number(self._number_order) + 1
            if number >= len(self.names):
                raise ValueError(f"no item has the number {number}")
            sign = -1 if reader.flag() else 1
            item = self.names[number]
            self._set(table, item, _checked(table.get(item, 0) + sign * (reader.number(order) + 1)))
        if new := reader.number():
            self._read_names(reader, table, new)

    def _read_names(self, reader: Reader, table: dict[Any, int], count: int) -> None:
        if len(self.names) + count > most_names(self.setting.eps):
            raise ValueError(f"a stream cannot name {len(self.names) + count:,} items")
        self.names = self.names.copy()
        spelt = spelling(self.names[-1]) if self.names else b""
        for _ in range(count):
            spelt = spelt[: reader.number(2)] + reader.octets()
            self.name_bytes += len(spelt)
            if self.name_bytes > limits.NAMED_BYTES:
                raise ValueError(f"the items of a stream cannot take more than {limits.NAMED_BYTES:,} bytes")
            item = _item(spelt)
            self.names.append(item)
            table[item] = _checked(reader.number(self._change_order) + 1)

    def _renew_shares(self, change: int) -> None:
        """Take the shares of the newest panes, which do not yet have the `change`."""
        self.shared_at = self.lifetime
        enough = _RECENT * sum(self.counts[: self.basis + 1])
        elements = self.lead - change
        totals: dict[Any, int] = {}
        for count, table in zip(self.counts, self.tables, strict=True):
            elements += count
            for item, believed in table.items():
                totals[item] = totals.get(item, 0) + believed
            if elements >= enough:
                break
        # While counts are all but exact, a prediction would nearly always need a correction.
        least = max(self.setting.eps * elements / 2, 2) if self.slack > 1 and elements > 0 else math.inf
        frequent = heapq.nlargest(_PREDICTED, totals, key=totals.__getitem__)
        self.shares = {item: min(totals[item] / elements, 1.0) for item in frequent if totals[item] > least}

    @property
    def _change_order(self) -> int:
        return max(self.slack.bit_length() - 1, 0)

    @property
    def _number_order(self) -> int:
        return max(len(self.names).bit_length() - 3, 0)

    @staticmethod
    def _set(table: dict[Any, int], item: Any, count: int) -> None:
        if count:
            table[item] = count
        else:
            table.pop(item, None)


def _shared_bytes(one: bytes, other: bytes) -> int:
    """The length of their common beginning."""
    size = min(len(one), len(other))
    differing = int.from_bytes(one[:size]) ^ int.from_bytes(other[:size])
    return size - (differing.bit_length() + 7) // 8


def _checked(count: int) -> int:
    if not 0 <= count <= 2 * TOTAL:
        raise ValueError(f"an item cannot have occurred {count:,} times")
    return count
