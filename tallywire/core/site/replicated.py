"""The replicated delivery rule, at a site. `mirror` and `hyperloglog` use it, unless they have `window=`.

Each label is a stream that holds its whole window, and the coordinator keeps a replica of it. Updates are made when the
connection can take them, and are never kept. A new connection begins with a resync, which tells the window afresh. So
there is no queue and no backlog.
"""

import heapq
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ... import limits
from ...protocols.batch import Batch
from ...protocols.replicated import ReplicatedSite
from ...protocols.state import fields_of, restore, state_of
from ..metrics import Metric, replicated_protocol_of
from ..wire import OVERFLOW, AtPane, Binding, BundlePart, Label, Open, Update, is_own, pane_at
from .site_metric import Losses, SiteMetric

_FEW_STREAMS = 4  # with more, most batches cause a frame anyway, and early reports would only add bytes


class Slots:
    """The short numbers by which one connection knows its streams. The smallest take no byte of their own."""

    __slots__ = ("_free", "_used")

    def __init__(self) -> None:
        self._free: list[int] = []
        self._used = 0

    def take(self) -> int:
        if self._free:
            return heapq.heappop(self._free)
        self._used += 1
        return self._used - 1

    def release(self, slot: int) -> None:
        heapq.heappush(self._free, slot)


@dataclass(slots=True)
class _Stream:
    """One label's window. Its panes are numbered without the metric's `shift`."""

    half: ReplicatedSite
    pane: int  # of its last element
    shadow: int | None  # up to this pane, its label's elements may have gone to the overflow
    count: int = 0  # since it was opened
    slot: int | None = None  # None until this connection has been told of it


class ReplicatedMetric(SiteMetric):
    """One metric's windows at a site, and what the present connection has been told of them.

    A label holds one of the `max_labels` places until its last element has left the window.
    """

    def __init__(self, metric: Metric, slots: Slots) -> None:
        found = replicated_protocol_of(metric)
        assert found is not None
        super().__init__(metric)
        self.streams: dict[Label, _Stream] = {}
        self.dirty: dict[Label, _Stream] = {}  # those that may have something to say
        self.losses = Losses()
        self.unconfirmed: dict[int, int] = {}  # elements since the coordinator last confirmed all, by pane
        self._protocol, self._setting = found
        self._slots = slots
        self._newest: int | None = None
        self._shift = 0  # the coordinator's pane less ours, after our clock turned out to be wrong
        self._began: float | None = None  # the arrival time of the first element
        self._told_pane: int | None = None  # on this connection
        self._last_told: int | None = None  # the newest pane in which any connection was told anything

    @property
    def halves(self) -> dict[Label, ReplicatedSite]:
        return {label: stream.half for label, stream in self.streams.items()}

    @property
    def busy(self) -> bool:
        return bool(self.dirty)

    def waiting(self) -> int:
        return sum(self.losses.unsent.values())

    def add(self, batch: Batch, label: Label, at: float | None, now: float) -> None:
        if self._began is None:  # its first elements may be older than the welcome that named their metric
            self._began, self._newest = now, None
        pane = self._newest_pane(now)
        stream = self.streams.get(label)
        if stream is None:
            label, stream = self._open(label, pane)
        if stream.count + batch.total > limits.TOTAL:
            self.drop(batch.total, now)
            return
        stream.half.add(batch, pane)
        stream.pane = pane
        stream.count += batch.total
        self.dirty[label] = stream
        self.losses.hold(batch.total, pane)
        self.unconfirmed[pane] = self.unconfirmed.get(pane, 0) + batch.total

    def advance(self, now: float) -> None:
        self._newest_pane(now)

    def kept_labels(self, at: float | None, now: float) -> Collection[Label] | None:
        self.advance(now)
        return set(filter(is_own, self.streams)) if self._full else None

    def drop(self, elements: int, now: float) -> None:
        pane = self._newest_pane(now) + self._shift
        self.losses.drop(elements, pane if self.metric.over else None)

    def bind(self, binding: Binding, now: float) -> None:
        before, self.binding = self.binding, binding
        if before is not None and binding.generation > before.generation:  # the operator has reset it
            self.losses.add_late(self.discard())
        elif before is None or binding.number != before.number:
            self.reconnect(now)

    def unbind(self) -> None:
        self.binding = None
        self._disconnect()

    def reconnect(self, now: float) -> None:
        self._disconnect()
        self.advance(now)
        self.touch_all()

    def updates(self, number: int, *, leaving: bool = False) -> list[BundlePart]:
        """What the dirty streams have to say, up to about one frame's worth. The rest stay dirty."""
        parts: list[BundlePart] = []
        size = 0
        for label, stream in list(self.dirty.items()):
            if size > limits.FRAME_TARGET:
                return parts
            del self.dirty[label]
            if stream.slot is None:
                stream.slot = self._slots.take()
                shadow = None if stream.shadow is None else stream.shadow + self._shift
                parts.append(Open(stream.slot, number, label, shadow))
                size += self._say(number, stream, stream.half.resync(stream.pane), parts)
            elif not leaving:
                size += self._say(number, stream, stream.half.report(stream.pane), parts)
            if leaving:
                size += self._say(number, stream, stream.half.hand_over(stream.pane), parts)
                self._release(stream)
        self.losses.unsent.clear()
        return parts

    def early_updates(self, number: int, labels: Iterable[Label]) -> list[BundlePart]:
        """After `updates`: what these streams would rather say now than soon in a frame of their own."""
        parts: list[BundlePart] = []
        for stream in (self.streams[label] for label in labels if label not in self.dirty):
            if stream.slot is not None:
                self._say(number, stream, stream.half.report_early(stream.pane), parts)
        return parts

    def touch_all(self) -> None:
        self.dirty = dict(self.streams)

    def shift(self, seconds: float, now: float) -> None:
        self._disconnect()
        self._shift += self._panes_moved(seconds, now)
        if self._began is not None:
            self._began += seconds
        self.touch_all()

    @property
    def overlaps_told(self) -> bool:
        """Whether the window holds elements that some connection was told of."""
        if self._last_told is None or self._newest is None:
            return False
        return self._last_told > self._newest - self._setting.panes

    def discard(self) -> int:
        """Forget every element. Return how many of them no connection was told of."""
        unsent = self.waiting()
        self._disconnect()
        for table in (self.streams, self.dirty, self.losses.unsent, self.unconfirmed):
            table.clear()
        self._began = self._last_told = None
        return unsent

    def snapshot(self) -> dict[str, Any]:
        streams = {
            label: {"half": state_of(stream.half), "pane": stream.pane, "shadow": stream.shadow, "count": stream.count}
            for label, stream in self.streams.items()
        }
        return {
            "streams": streams,
            "newest": self._newest,
            "shift": self._shift,
            "began": self._began,
            "last_told": self._last_told,
            "unconfirmed": self.unconfirmed,
            "losses": self.losses.snapshot(),
        }

    def restore(self, stored: Any, version: int) -> None:
        streams, self._newest, self._shift, self._began, self._last_told, self.unconfirmed, losses = fields_of(
            stored,
            "window",
            streams=dict,
            newest=int | None,
            shift=int,
            began=float | None,
            last_told=int | None,
            unconfirmed=dict,
            losses=dict,
        )
        self.losses.restore(losses)
        for label, fields in streams.items():
            state, *rest = fields_of(fields, "stream", half=dict, pane=int, shadow=int | None, count=int)
            stream = self.streams[label] = _Stream(self._protocol.site(self._setting), *rest)
            restore(stream.half, state, version)

    @property
    def _full(self) -> bool:
        return len(self.streams) - (OVERFLOW in self.streams) >= self.metric.max_labels

    def _newest_pane(self, now: float) -> int:
        """Close the streams that have left the window, and return the newest pane, which never falls."""
        pane = pane_at(self.metric, now) - self._shift
        if self._newest is not None and pane <= self._newest:
            return self._newest
        self._newest = pane
        first = pane - self._setting.panes + 1
        for label in [label for label, stream in self.streams.items() if stream.pane < first]:
            self._release(self.streams.pop(label))
            self.dirty.pop(label, None)
        self.losses.expire(first)
        self.unconfirmed = {own: elements for own, elements in self.unconfirmed.items() if own >= first}
        return pane

    def _disconnect(self) -> None:
        """The next connection knows no slot and no pane."""
        for stream in self.streams.values():
            self._release(stream)
        self._told_pane = None

    def _open(self, label: Label, pane: int) -> tuple[Label, _Stream]:
        """The label's new stream, or the overflow if there is no place for it."""
        overflow = self.streams.get(OVERFLOW)
        if is_own(label) and self._full:
            if overflow is not None:
                return OVERFLOW, overflow
            label = OVERFLOW
        shadow = None if overflow is None else overflow.pane
        stream = self.streams[label] = _Stream(self._protocol.site(self._setting), pane, shadow)
        return label, stream

    def _say(self, number: int, stream: _Stream, message: bytes, parts: list[BundlePart]) -> int:
        if not message:
            return 0
        assert stream.slot is not None
        if stream.pane != self._told_pane:
            parts.append(AtPane(number, stream.pane + self._shift, self._began if self._told_pane is None else None))
            self._told_pane = stream.pane
            self._last_told = self._newest
        parts.append(Update(stream.slot, message))
        return len(message)

    def _release(self, stream: _Stream) -> None:
        if stream.slot is not None:
            self._slots.release(stream.slot)
            stream.slot = None


def all_updates(due: Mapping[int, ReplicatedMetric], *, leaving: bool) -> list[BundlePart]:
    """What several metrics have to say, by their numbers. If a frame leaves, streams that are nearly due join it."""
    few = sum(len(each.dirty) for each in due.values()) <= _FEW_STREAMS
    checked = {number: list(each.dirty) for number, each in due.items()} if few else {}
    parts = [part for number, each in due.items() for part in each.updates(number, leaving=leaving)]
    if parts:
        parts += [part for number, labels in checked.items() for part in due[number].early_updates(number, labels)]
    return parts
