"""`mirror` for a frequency. The coordinator believes in a count for some items in each pane, and in 0 for all others.

For each run and each item, the believed count is within the run's slack of every count that the
site's tables allow. A review works out what the closed panes leave of that. Until the next one,
only the open pane matters, and in it only the items that have arrived or were predicted.

count.py explains rows, runs and the basis.
"""

import heapq
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, repeat
from typing import Any, ClassVar, NamedTuple, Self

import msgpack

from ... import limits
from ...limits import ITEM_BYTES, ITEM_PARTS, TOTAL
from .. import shapes
from ..base import Stateful
from ..batch import Batch
from ..reading import Error, Reading
from ..replicated import ReplicatedSetting
from .bits import BitReader, BitWriter
from .count import Belief, Holdings, LeadReading, MirrorReplica, MirrorSite, counted

_PREDICTED = 64  # items; each costs time in every report, and a rarer one seldom needs a correction
_RECENT = 0.15  # the prediction follows the shortest run that has this share of the basis
_STALE = 1 / 16  # the prediction is renewed when this share of the basis is new
_PACKED = b"\xff"  # begins an item that is not text; no UTF-8 has this byte


def most_names(eps: float) -> int:
    return int(limits.NAMES_PER_EPS / eps) + 256


def encode_item(item: Any) -> bytes:
    return item.encode() if type(item) is str else _PACKED + msgpack.packb(item)


def _decode_item(encoded: bytes) -> Any:
    try:
        if encoded.startswith(_PACKED):
            item = msgpack.unpackb(encoded[1:], use_list=False, max_array_len=ITEM_PARTS, max_map_len=0, max_ext_len=0)
        else:
            item = encoded.decode()
    except (ValueError, msgpack.UnpackException):
        item = None
    if not 0 <= shapes.item_bytes(item) <= ITEM_BYTES:
        raise ValueError("a report spells something that is no item")
    return item


class FrequencyBelief(Belief):
    """The coordinator's belief about a frequency: a count for some items in each pane.

    An item is sent in full once, and then goes by its place in `names` until a review finds it in no pane.
    """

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
        self.name_bytes = sum(len(encode_item(item)) for item in self.names)
        self.shares = {item: share for item, share in self.shares.items() if totals[item]}

    def write_corrections(self, writer: BitWriter, row: int, changes: dict[Any, int], numbers: dict[Any, int]) -> None:
        """Tell what to add to some items of one pane. New items are entered in `names` and in `numbers`."""
        known = sorted(numbers[item] for item in changes if item in numbers)
        new = sorted((encode_item(item), item) for item in changes if item not in numbers)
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
        previous = encode_item(self.names[-1]) if new and self.names else b""
        for encoded, item in new:
            shared = _shared_bytes(previous, encoded)
            writer.number(shared, 2)
            writer.octets(encoded[shared:])
            writer.number(changes[item] - 1, order)
            numbers[item] = len(self.names)
            self.names.append(item)
            self.name_bytes += len(encoded)
            table[item] = changes[item]
            previous = encoded

    def write_excess(self, writer: BitWriter, excess: list[int]) -> None:
        writer.flag(any(excess))
        if any(excess):
            for amount in excess:
                writer.number(amount)
        self.excess = excess

    def read_corrections(self, reader: BitReader, *, review: bool) -> None:
        if not review:
            self._read_changes(reader, self.tables[0])
            return
        self.tidy_names()
        self.tables = [table.copy() for table in self.tables]
        for table in self.tables:
            self._read_changes(reader, table)
        stated = reader.flag()
        self.excess = [reader.number() if stated else 0 for _ in self.tables]

    def _read_changes(self, reader: BitReader, table: dict[Any, int]) -> None:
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

    def _read_names(self, reader: BitReader, table: dict[Any, int], count: int) -> None:
        if len(self.names) + count > most_names(self.setting.eps):
            raise ValueError(f"a stream cannot name {len(self.names) + count:,} items")
        self.names = self.names.copy()
        encoded = encode_item(self.names[-1]) if self.names else b""
        for _ in range(count):
            encoded = encoded[: reader.number(2)] + reader.octets()
            self.name_bytes += len(encoded)
            if self.name_bytes > limits.NAMED_BYTES:
                raise ValueError(f"the items of a stream cannot take more than {limits.NAMED_BYTES:,} bytes")
            item = _decode_item(encoded)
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


# The site.


_LOSS = 1 / 3  # the share of eps that a table may lose; the rest is for what the site holds back
_OVERFILL = 1.5  # a table grows to this many times its size before it is trimmed


def trimmed(table: dict[Any, int], size: int) -> tuple[dict[Any, int], int]:
    """At most `size` items, and what was taken off every count. That removes over `size` times as much in all."""
    if len(table) <= size:
        return table, 0
    cut = sorted(table.values())[-size - 1]
    return {item: count - cut for item, count in table.items() if count > cut}, cut


class TrueTables(Stateful):
    """The true counts of items at a site: a Misra–Gries table for each pane.

    In each row, an item's true count is from that in the table to `losses[row]` more.
    """

    stored: ClassVar[tuple[str, ...]] = ("open", "closed", "losses")
    open: dict[Any, int]
    closed: list[bytes]
    losses: list[int]

    def __init__(self, eps: float) -> None:
        self.open = {}
        self.closed = []  # packed, since they are read only once a pane, and dicts take six times the memory
        self.losses = [0]
        self._size = int(1 / (_LOSS * eps)) + 8

    def add(self, items: Sequence[Any], weights: Iterable[int]) -> bool:
        """Add items to the open pane. True if the table had to be trimmed."""
        table = self.open
        get = table.get
        for item, weight in zip(items, weights, strict=False):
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


_CLOSED_BAND = 0.65  # the share of the slack that closed panes may use, leaving the rest to the open one
_OPEN_BAND = 0.75  # the share of what they leave that the open pane may use
_LIGHT = 0.25  # an unnamed item with no more than this share of the slack is not looked at
_CLOSE = 0.15  # where items are few, a report also corrects one that is off by this share of its own count


class Margins(NamedTuple):
    """The slack that the closed panes have used for an item, if its belief is too small, and if too large."""

    over: int
    under: int


class ReviewResult(NamedTuple):
    """The errors that are left after a review's corrections."""

    excess: list[int]  # for each run, the error beyond its slack
    margins: dict[Any, Margins]
    common: Margins  # for every other item


class FrequencyReview:
    """A comparison of the belief with the truth, for every item that matters and in every run.

    A *miss* is an item's count in the site's tables less the believed one. The truth may be a run's loss higher.
    """

    def __init__(self, tables: TrueTables, belief: FrequencyBelief) -> None:
        self._belief = belief
        rows = tables.rows()
        self._rows = list(zip(rows, belief.tables, strict=True))
        self._losses = list(accumulate(tables.losses))
        self._slacks = belief.slacks()
        self._reserve = belief.slack - int(_CLOSED_BAND * belief.slack)
        self._light = int(_LIGHT * belief.slack)
        totals: Counter[Any] = Counter()
        for table in rows:
            totals.update(table)
        self.are_few = len(totals) <= limits.FEW_ITEMS and not self._losses[-1]
        heavy = [item for item, total in totals.most_common() if self.are_few or total > self._light]
        self.items = list(dict.fromkeys(belief.names + heavy))  # of the unnamed, the most frequent come first

    def changes(self, item: Any) -> dict[int, int]:
        """What to add to the item in some rows, so that every run is well within its slack."""
        changes = {}
        least, most = -self._slacks[0], self._slacks[0] - self._losses[0]  # for the miss of the open pane
        miss = count = 0  # of the closed panes so far
        for row in range(1, len(self._rows)):
            table, believed = self._rows[row]
            slack, loss = self._slacks[row], self._losses[row]
            before = believed.get(item, 0)
            miss += table.get(item, 0) - before
            count += table.get(item, 0)
            is_far = self.are_few and abs(miss) > _CLOSE * count
            is_stray = not self._reserve - slack <= miss <= slack - self._reserve - loss
            if (is_stray or is_far) and (change := max(miss, -before)):
                changes[row] = change
                miss -= change
            least = max(least, -slack - miss)
            most = min(most, slack - loss - miss)
        table, believed = self._rows[0]
        miss = table.get(item, 0) - believed.get(item, 0)
        ahead = min(self._belief.ahead(item), -least)
        if not _OPEN_BAND * least <= miss <= _OPEN_BAND * most and miss + ahead:
            changes[0] = miss + ahead
        return changes

    def outcome(self) -> ReviewResult:
        """Call this once the belief has had the changes, or as many as could be sent."""
        misses = {item: self._misses(item) for item in self.items}
        unlisted = [self._light] * len(self._rows)
        by_run = zip(unlisted, *misses.values(), strict=True)
        excess = []
        for run, loss, slack in zip(by_run, self._losses, self._slacks, strict=True):
            beyond = max(max(run) + loss - slack, -min(run) - slack, 0)
            excess.append(beyond if self._belief.final else 2 * beyond)  # so that the next element needs no resync
        extras = [slack - self._belief.slack + beyond for slack, beyond in zip(self._slacks, excess, strict=True)]
        closed_losses = [loss - self._losses[0] for loss in self._losses]

        def margins_of(closed_misses: list[int]) -> Margins:
            runs = list(zip(closed_misses, closed_losses, extras, strict=True))
            over = max([miss + loss - extra for miss, loss, extra in runs])
            return Margins(over, max([-miss - extra for miss, _, extra in runs]))

        margins = {item: margins_of([miss - runs[0] for miss in runs]) for item, runs in misses.items()}
        return ReviewResult(excess, margins, Margins(margins_of([0, *unlisted[1:]]).over, -min(extras)))

    def _misses(self, item: Any) -> list[int]:
        return list(accumulate([table.get(item, 0) - believed.get(item, 0) for table, believed in self._rows]))


_EARLY = 0.75  # a report that is sent anyway also corrects a predicted item that has used this share of its room


class FrequencySite(MirrorSite[FrequencyBelief]):
    """The site of a `mirror` frequency. It keeps a bounded table of items for each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorSite.stored, "tables")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.tables = TrueTables(setting.eps)
        self._numbers: dict[Any, int] = {}  # the place of each item in the belief's names
        self._margins: dict[Any, Margins] = {}
        self._common = Margins(0, 0)  # for every other item
        self._are_few = False  # whether the window had few items at the last review
        self._unchecked: list[Any] | None = None  # the items that have arrived; None if any item may have changed

    def _new_belief(self) -> FrequencyBelief:
        return FrequencyBelief(self.setting)

    def _take(self, batch: Batch) -> None:
        self._take_items(batch.values, repeat(1) if batch.weights is None else batch.weights.tolist())

    def _take_few(self, elements: Sequence[Any]) -> None:
        self._take_items(elements, repeat(1))

    def _take_items(self, items: Sequence[Any], weights: Iterable[int]) -> None:
        was_trimmed = self.tables.add(items, weights)
        if was_trimmed or self._unchecked is None or len(self._unchecked) > len(self.tables.open):
            self._unchecked = None
        else:
            self._unchecked += items

    def _roll(self) -> None:
        self.tables.roll(len(self.seen.ages))

    def _within_tolerance(self) -> bool:
        self._unchecked = self._strays(self._suspects())
        return not self._unchecked and self._others_fit()

    def _suspects(self) -> Iterable[Any]:
        if self._unchecked is None:
            return [*self.tables.open, *self._belief.tables[0], *self._margins]
        return self._unchecked

    def _others_fit(self) -> bool:
        """Whether the tolerance holds for an item that is in no table."""
        return self.tables.losses[0] + self._common.over <= self._belief.slack

    def _strays(self, items: Iterable[Any], share: float = 1) -> list[Any]:
        """The items whose error in the open pane takes more than this share of the room that there is for it."""
        count, believed, margins = self.tables.open.get, self._belief.tables[0].get, self._margins.get
        slack = self._belief.slack
        headroom = slack - self.tables.losses[0]
        strays = []
        for item in items:
            over, under = margins(item, self._common)
            miss = count(item, 0) - believed(item, 0)
            if not share * (under - slack) <= miss <= share * (headroom - over):
                strays.append(item)
        return strays

    def _write_corrections(self, writer: BitWriter, *, review: bool) -> bool:
        done = self._review(writer) if review else self._mend_open_pane(writer)
        self._unchecked = []
        return done

    def _mend_open_pane(self, writer: BitWriter) -> bool:
        belief = self._belief
        changes = {}
        for item in self._strays(self._suspects()) + self._strays(belief.shares, _EARLY) + self._far_off():
            _, under = self._margins.get(item, self._common)
            ahead = min(belief.ahead(item), belief.slack - under)
            if change := self.tables.open.get(item, 0) + ahead - belief.tables[0].get(item, 0):
                changes[item] = change
        new = {item: 1 for item in changes if item not in self._numbers}
        if new and self._affordable(new) < len(new):
            return False
        belief.write_corrections(writer, 0, changes, self._numbers)
        return not self._strays(changes) and self._others_fit()

    def _far_off(self) -> list[Any]:
        """Among few items, those that are not believed in at all, or are off by much of their count in the window."""
        table, believed = self.tables.open, self._belief.tables
        if not self._are_few or len(table) > limits.FEW_ITEMS:
            return []
        misses = {item: abs(count - believed[0].get(item, 0)) for item, count in table.items()}
        return [item for item, miss in misses.items() if miss > _CLOSE * sum([own.get(item, 0) for own in believed])]

    def _affordable(self, corrections: dict[Any, int]) -> int:
        """How many of these new items one message may carry, each with so many corrections."""
        belief = self._belief
        room = min(limits.NEW_ITEM_BYTES, limits.NAMED_BYTES - belief.name_bytes)
        sizes = accumulate(
            len(encode_item(item)) + limits.CORRECTION_BYTES * count for item, count in corrections.items()
        )
        return min(bisect_right(list(sizes), room), most_names(self.setting.eps) - len(belief.names))

    def _review(self, writer: BitWriter) -> bool:
        """Correct every pane, state what could not be mended, and work out the margins."""
        belief = self._belief
        belief.tidy_names()
        self._numbers = {item: number for number, item in enumerate(belief.names)}
        review = FrequencyReview(self.tables, belief)
        self._are_few = review.are_few
        changes = {item: review.changes(item) for item in review.items}
        new = {item: len(rows) for item, rows in changes.items() if rows and item not in self._numbers}
        for item in list(new)[self._affordable(new) :]:
            if belief.names and not belief.final:
                return False  # a new list of names may have room
            del changes[item]
        by_row: list[dict[Any, int]] = [{} for _ in belief.tables]
        for item, rows in changes.items():
            for row, change in rows.items():
                by_row[row][item] = change
        for row, row_changes in enumerate(by_row):
            belief.write_corrections(writer, row, row_changes, self._numbers)
        excess, self._margins, self._common = review.outcome()
        belief.write_excess(writer, excess)
        return True


# The coordinator.


_FOLDED_LOSS = 0.1  # the share of eps that the items of all departed sites together may lose


class FrequencyDigest(NamedTuple):
    """A summary of the items in one run of some streams."""

    elements: int
    radius: int  # of the count
    fewest: int  # the elements that the sites have told of
    items: dict[Any, int]
    slack: int  # the radius of an item
    loss: int  # an item may have occurred this often beyond that


class FrequencyReplica(MirrorReplica[FrequencyBelief, FrequencyDigest]):
    """The replica of a `mirror` frequency: the believed counts of items in each pane."""

    digests: dict[int, FrequencyDigest] | None

    def _new_belief(self) -> FrequencyBelief:
        return FrequencyBelief(self.setting)

    @classmethod
    def _digest(cls, holdings: Holdings[FrequencyBelief, FrequencyDigest]) -> FrequencyDigest:
        digest = _added(holdings)
        items, cut = trimmed(digest.items, int(1 / (_FOLDED_LOSS * holdings.setting.eps)))
        return digest._replace(items=items, loss=digest.loss + cut)

    @classmethod
    def _reading(cls, holdings: Holdings[FrequencyBelief, FrequencyDigest]) -> Reading:
        digest = _added(holdings)
        return LeadReading(
            digest.elements,
            Error.certain(digest.radius + holdings.unseen),
            items=digest.items,
            error=Error.certain(digest.slack),
            unseen=digest.loss + holdings.unseen,
            lead=digest.elements - digest.fewest,
        )


def _added(holdings: Holdings[FrequencyBelief, FrequencyDigest]) -> FrequencyDigest:
    tables = [digest.items for digest in holdings.digests]
    slack = sum(digest.slack for digest in holdings.digests)
    for belief, row in holdings.runs:
        tables += belief.tables[: row + 1]
        slack += belief.slack + belief.bonus(row) + belief.excess[row]
    items = tables[0].copy() if tables else {}
    get = items.get
    for table in tables[1:]:
        for item, count in table.items():
            items[item] = get(item, 0) + count
    return FrequencyDigest(*counted(holdings), items, slack, sum(digest.loss for digest in holdings.digests))
