"""Ways that send on a timer, in encodings made for this comparison and tighter than any that is shipped.

Only what is new since the last flush is sent. Nothing is acknowledged, and no metric, site or time is named. The
sites flush at evenly staggered times.
"""

import zlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..harness import Floats
from ..workloads import Events, Ints, Workload
from .outcome import Cost, Outcome, believed, bucket_of, value_of

PRECISION = 0.01
TOP = 50

_FRAME_BYTES = 2  # a length
_FLUSH_MARK_BYTES = 4  # a flushed deflate stream always ends in the same four bytes, which need not be sent

Encoder = Callable[[Events], int]


def flush_times(workload: Workload, site: int, period: float) -> Floats:
    phase = (site + 0.5) / len(workload.played) - 1
    return np.arange(phase * period, workload.seconds + period, period)


def flushes(workload: Workload, site: int, period: float) -> Iterator[tuple[float, Events]]:
    """The time of each flush, and what it carries. An empty one is not sent."""
    for end in flush_times(workload, site, period):
        events = workload.played[site].between(end - period, end)
        if len(events.times) and end < workload.seconds:
            yield end, events


def by_label(events: Events) -> list[Events]:
    return [events.select(events.labels == label) for label in np.unique(events.labels)]


def timed_answers(workload: Workload, period: float, rounded: Callable[[Floats], Floats]) -> Floats | None:
    known_at = []
    for site, events in enumerate(workload.played):
        times = flush_times(workload, site, period)
        known_at.append(times[times.searchsorted(events.times, "right")])
    return believed(workload, [rounded(events.values) for events in workload.played], known_at)


def to_precision(values: Floats) -> Floats:
    return value_of(bucket_of(values, PRECISION), PRECISION)


def _timed_cost(workload: Workload, period: float, new_encoder: Callable[[], Encoder]) -> Cost:
    cost = Cost()
    for site in range(len(workload.played)):
        encode = new_encoder()
        for time, events in flushes(workload, site, period):
            size = encode(events)
            if time >= workload.window:
                cost.write(_FRAME_BYTES + size)
    return cost.for_all(workload)


def deflated(data: bytes) -> int:
    """The size of the data alone, or compressed in the better of two ways."""
    sizes = [len(data)]
    for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY):
        packer = zlib.compressobj(9, wbits=-15, strategy=strategy)
        sizes.append(len(packer.compress(data) + packer.flush()))
    return min(sizes)


def varints(numbers: Ints) -> bytes:
    """Seven bits a byte."""
    shifted = np.asarray(numbers, np.int64)[:, None] >> np.arange(0, 35, 7)
    more = shifted >> 7 > 0
    needed = shifted > 0
    needed[:, 0] = True
    return ((shifted & 127) | (more << 7))[needed].astype(np.uint8).tobytes()


def _histogram_forms(values: Floats) -> list[bytes]:
    """After the first bucket's number: every count, or gaps and counts, or a gap for each value."""
    buckets = np.sort(bucket_of(values, PRECISION))
    used, counts = np.unique_counts(buckets)
    first = varints(2 * np.abs(buckets[:1]))
    forms = [np.bincount(buckets - buckets[0]), np.concatenate([np.diff(used), counts]), np.diff(buckets)]
    return [first + varints(form) for form in forms]


def _top(workload: Workload, items: Ints) -> tuple[Ints, Ints]:
    used, counts = np.unique_counts(items[items < workload.common])
    chosen = np.sort(np.argsort(-counts, kind="stable")[:TOP])
    return used[chosen], counts[chosen]


def top_bytes(workload: Workload, items: Ints) -> int:
    used, counts = _top(workload, items)
    names = "".join(workload.spell(item) + "\n" for item in used.tolist()).encode()
    return min(deflated(names + varints(counts)), deflated(names) + deflated(varints(counts)))


def ideal_message(workload: Workload, events: Events) -> int:
    """The size of a 1% histogram and the top 50 items for each label, compressed, in a message that stands alone."""
    return sum(
        min(map(deflated, _histogram_forms(part.values))) + top_bytes(workload, part.items) + bool(workload.labels)
        for part in by_label(events)
    )


def timer(workload: Workload, period: float) -> Outcome:
    cost = _timed_cost(workload, period, lambda: partial(ideal_message, workload))
    return Outcome(cost, timed_answers(workload, period, to_precision))


class _Connection:
    """A sender that spells each item once, and names it by number from then on."""

    def __init__(self, workload: Workload) -> None:
        self._spell = workload.spell
        self._numbers: dict[int, int] = {}
        self._packer = zlib.compressobj(9, wbits=-15)

    def numbered(self, items: Ints) -> tuple[Ints, int]:
        """The items' numbers, and the size of the new names."""
        used, places, counts = np.unique(items, return_inverse=True, return_counts=True)
        new = [item for item in used[np.argsort(-counts, kind="stable")].tolist() if item not in self._numbers]
        for item in new:
            self._numbers[item] = len(self._numbers)
        numbers = np.array([self._numbers[item] for item in used.tolist()], np.int64)[places]
        if not new:
            return numbers, 0
        names = "".join(self._spell(item) + "\n" for item in new).encode()
        return numbers, len(self._packer.compress(names) + self._packer.flush(zlib.Z_SYNC_FLUSH)) - _FLUSH_MARK_BYTES


def remembering_timer(workload: Workload, period: float) -> Outcome:
    """The ideal timer on a lasting connection, which need not spell an item twice."""

    def new_encoder() -> Encoder:
        connection = _Connection(workload)

        def encode_label(events: Events) -> int:
            used, counts = _top(workload, events.items)
            numbers, names = connection.numbered(used)
            order = numbers.argsort()
            items = deflated(varints(np.concatenate([np.diff(numbers[order], prepend=0), counts[order]])))
            return min(map(deflated, _histogram_forms(events.values))) + items + names + bool(workload.labels)

        return lambda events: sum(map(encode_label, by_label(events)))

    return Outcome(_timed_cost(workload, period, new_encoder), timed_answers(workload, period, to_precision))


def forwarding(workload: Workload, period: float = 1, *, exact: bool = False) -> Outcome:
    """Every event, column by column and compressed. Values are rounded to 1%, or if `exact` to single precision."""

    def new_encoder() -> Encoder:
        connection = _Connection(workload)

        def encode(events: Events) -> int:
            numbers, names = connection.numbered(events.items)
            if exact:
                columns = [plane.tobytes() for plane in events.values.astype("<f4").view(np.uint8).reshape(-1, 4).T]
            else:
                buckets = np.sort(bucket_of(events.values, PRECISION))  # the events may go in any order
                columns = [varints(np.abs(np.diff(buckets, prepend=0)))]
            columns += [varints(events.labels)] if workload.labels else []
            return names + sum(map(deflated, [varints(numbers), *columns]))

        return encode

    rounded = np.asarray if exact else to_precision
    return Outcome(_timed_cost(workload, period, new_encoder), timed_answers(workload, period, rounded))
