"""A lane takes the elements of one definition of a metric at a site, whether or not a coordinator knows it yet."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...protocols.batch import Batch
from ...protocols.state import fields_of
from ..metrics import Metric, pane_seconds
from ..metrics.elements import pieces
from ..wire import OVERFLOW, UNSURE, Binding, Label, pane_at
from .losses import Losses
from .paned import PanedStreams, Place
from .sliding import SlidingStreams, Slots

_FIRST_ALLOWANCE = 16  # elements of a new stream before its first news, which may let the site skip its opening phase
_LEAST_ALLOWANCE = 128  # elements of a young stream between two acknowledgements
_OVERHEAD = 400  # what a queued batch costs in memory beside its elements


class Lane(ABC):
    """What recorders hold. They hand it to `SiteLink.offer`."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.binding: Binding | None = None  # None until the coordinator has given the metric a number
        self.serial: int | None = None  # of its declaration, if this site has declared it
        self.trouble = ""  # why the coordinator refused it, or what it conflicts with
        self.refused = False  # its elements are then dropped, and counted under `trouble`
        self.lingering = False  # its elements were offered early to save memory, so its window need not speak yet

    @property
    @abstractmethod
    def losses(self) -> Losses: ...

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether it has elements or messages that are not in a frame yet."""

    @abstractmethod
    def waiting(self) -> int:
        """How many elements that is."""

    @abstractmethod
    def add(self, batch: Batch, label: Label, at: float | None, now: float) -> None: ...

    @abstractmethod
    def drop(self, elements: int, now: float) -> None: ...

    @abstractmethod
    def bind(self, binding: Binding, now: float) -> None:
        """Take the coordinator's word on how to report. It comes again on every connection."""

    @abstractmethod
    def advance(self, now: float) -> None:
        """Let panes of arrival time expire although no element has come."""

    @abstractmethod
    def reconnect(self, now: float) -> None:
        """A new connection has begun."""

    @abstractmethod
    def unbind(self) -> None:
        """Wait for a new binding."""

    @abstractmethod
    def kept_labels(self, at: float | None, now: float) -> Collection[Label] | None:
        """The labels that have a stream of their own at this time, or None while there is room for more."""

    @abstractmethod
    def discard(self) -> int:
        """Give up all that is waiting, and return how many elements it was."""

    @abstractmethod
    def shift(self, seconds: float, now: float) -> None:
        """The clock has been put right by this many seconds, and was as wrong for all that is held."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, stored: Any, version: int) -> None: ...

    def _panes_moved(self, seconds: float, now: float) -> int:
        return pane_at(self.metric, now) - pane_at(self.metric, now - seconds)


class SlidingLane(Lane):
    """Elements go straight into the site's own window, so there is no queue and no backlog."""

    def __init__(self, metric: Metric, slots: Slots) -> None:
        super().__init__(metric)
        self.streams = SlidingStreams(metric, slots)

    @property
    def losses(self) -> Losses:
        return self.streams.losses

    @property
    def busy(self) -> bool:
        return bool(self.streams.dirty)

    def waiting(self) -> int:
        return sum(self.losses.unsent.values())

    def add(self, batch: Batch, label: Label, at: float | None, now: float) -> None:
        self.streams.add(batch, label, now)

    def drop(self, elements: int, now: float) -> None:
        self.streams.advance(now)
        self.streams.drop(elements)

    def bind(self, binding: Binding, now: float) -> None:
        before, self.binding = self.binding, binding
        if before is not None and binding.generation > before.generation:  # the operator has reset it
            self.losses.add_late(self.streams.clear())
        elif before is None or binding.number != before.number:
            self.reconnect(now)

    def unbind(self) -> None:
        self.binding = None
        self.streams.disconnect()

    def kept_labels(self, at: float | None, now: float) -> Collection[Label] | None:
        self.streams.advance(now)
        return self.streams.kept_labels()

    def advance(self, now: float) -> None:
        self.streams.advance(now)

    def reconnect(self, now: float) -> None:
        self.streams.disconnect()
        self.streams.advance(now)
        self.streams.touch_all()

    def discard(self) -> int:
        return self.streams.clear()

    def shift(self, seconds: float, now: float) -> None:
        self.streams.shift(seconds, self._panes_moved(seconds, now))
        self.streams.touch_all()

    def snapshot(self) -> dict[str, Any]:
        return self.streams.snapshot()

    def restore(self, stored: Any, version: int) -> None:
        self.streams.restore(stored, version)


class Queued(NamedTuple):
    """A batch in a queue, and the memory that it takes."""

    batch: Batch
    size: int


@dataclass(slots=True)
class QueueSize:
    """The memory that all of a site's queues take together."""

    bytes: int = 0


class PanedLane(Lane):
    """Batches wait in a queue before they go through the protocols.

    The queue paces a fast producer: a stream grows by at most half until all is acknowledged,
    so the site hears of the coordinator's larger step before it has spent much on its own small one.
    """

    def __init__(self, metric: Metric, rng: np.random.Generator, size: QueueSize) -> None:
        super().__init__(metric)
        self.streams = PanedStreams(metric, 1, rng)
        self.queue: dict[Place, deque[Queued]] = {}
        self._size = size
        self._ceilings: dict[Place, int] = {}  # how far each stream may grow until all is acknowledged

    @property
    def losses(self) -> Losses:
        return self.streams.losses

    @property
    def busy(self) -> bool:
        return bool(self.queue or self.streams.pending)

    def waiting(self) -> int:
        return sum(queued.batch.total for waiting in self.queue.values() for queued in waiting)

    def add(self, batch: Batch, label: Label, at: float | None, now: float) -> None:
        newest = self.streams.newest
        pane = self.streams.pane(at, now, batch.total)
        if pane is None:
            return
        if self.streams.newest != newest:
            self._expire_queue()
        waiting = self.queue.get((label, pane))
        if self.binding is None and waiting and _are_events(batch, waiting[-1].batch):
            last = waiting.pop()  # bare events need no room, however long the coordinator is away
            waiting.append(last._replace(batch=Batch.of(None, last.batch.total + batch.total)))
        elif self.binding is None and self._size.bytes > limits.UNBOUND_QUEUE_BYTES:
            self.streams.drop(batch.total, pane)
        else:
            self._enqueue((label, pane), batch)

    def drop(self, elements: int, now: float) -> None:
        self.streams.drop(elements, pane_at(self.metric, now) if self.metric.time is None else self.streams.newest or 0)

    def advance(self, now: float) -> None:
        if pane_seconds(self.metric) and self.metric.time is None:
            self.streams.advance(pane_at(self.metric, now))
            self._expire_queue()

    def reconnect(self, now: float) -> None:
        self.losses.unsent.clear()  # their reports are on their way

    def bind(self, binding: Binding, now: float) -> None:
        if self.binding is None or binding.number != self.binding.number:
            self.streams.restart(binding.sites)
            self.lift_ceilings()
        self.binding = binding

    def unbind(self) -> None:
        """What the protocols had taken in stays with the coordinator that they spoke to. The queue is kept."""
        self.binding = None
        self.streams.restart(1)
        self.losses.unsent.clear()

    def kept_labels(self, at: float | None, now: float) -> Collection[Label] | None:
        return self.streams.kept_labels(pane_at(self.metric, now if at is None else at))

    def stand_in(self, label: Label, at: float | None, now: float) -> Label:
        """The label, or the overflow that it should join, so that a flood of new labels can be one batch."""
        pane = pane_at(self.metric, now if at is None else at)
        if (label, pane) in self.queue or self.streams.keeps(label, pane):
            return label
        if self.streams.route(label, pane) == (OVERFLOW, pane):
            return OVERFLOW
        crowded = len(self.queue) > self.metric.max_labels * self.metric.panes + limits.QUEUED_LABELS
        return UNSURE if crowded else label

    def lift_ceilings(self) -> None:
        self._ceilings.clear()

    def feed(self, take: Callable[["PanedLane", Place, Queued], None], *, paced: bool, settled: bool) -> None:
        """Hand `take` what the pace allows. `settled` says that no acknowledgement is awaited."""
        streams = self.streams
        paced = paced and not self.metric.over  # those have no step to hear of
        for (label, pane), waiting in list(self.queue.items()):
            routed, _ = place = streams.route(label, pane)
            if paced and routed == UNSURE and (streams.pending or not settled):
                continue  # the acknowledgement will bring the admitted labels
            allowance = self._allowance(place) if paced else None
            while waiting and (allowance is None or allowance > 0):
                queued = _pop_about(waiting, allowance)
                self._size.bytes -= queued.size
                if allowance is not None:
                    allowance -= queued.batch.total
                take(self, place, queued)
            if not waiting:
                del self.queue[label, pane]

    def pass_queue(self, heir: "PanedLane") -> None:
        for place, waiting in self.queue.items():
            heir.queue.setdefault(place, deque()).extend(waiting)
        self.queue.clear()

    def discard(self) -> int:
        elements = self.waiting()
        self._size.bytes -= sum(queued.size for waiting in self.queue.values() for queued in waiting)
        self.queue.clear()
        return elements

    def shift(self, seconds: float, now: float) -> None:
        """Only the queue can move. What the protocols have taken in is already named by its pane."""
        if self.metric.time is None and (moved := self._panes_moved(seconds, now)):
            self.queue = {(label, pane + moved): waiting for (label, pane), waiting in self.queue.items()}
            self.streams.newest = None

    def snapshot(self) -> dict[str, Any]:
        """Only a lane without a binding has a queue when its site commits."""
        queue = [(place, batch.values, batch.weights) for place, waiting in self.queue.items() for batch, _ in waiting]
        return {"streams": self.streams.snapshot(), "queue": queue}

    def restore(self, stored: Any, version: int) -> None:
        streams, queue = fields_of(stored, "lane", streams=dict, queue=list)
        self.streams.restore(streams, version)
        for place, values, weights in queue:
            self._enqueue(place, Batch(values, weights))

    def _enqueue(self, place: Place, batch: Batch) -> None:
        waiting = self.queue.setdefault(place, deque())
        for piece, size in pieces(batch):
            waiting.append(Queued(piece, size + _OVERHEAD))
            self._size.bytes += size + _OVERHEAD

    def _allowance(self, place: Place) -> int:
        count = self.streams.counts.get(place, 0)
        allowance = max(_LEAST_ALLOWANCE, count // 2) if count else _FIRST_ALLOWANCE
        return self._ceilings.setdefault(place, count + allowance) - count

    def _expire_queue(self) -> None:
        for label, pane in list(self.queue):
            if self.streams.expired(pane):
                for queued in self.queue.pop((label, pane)):
                    self._size.bytes -= queued.size
                    # By event time it was timely, and would have left the window just the same.
                    self.losses.add_late(queued.batch.total if self.metric.time is None else 0)


def _are_events(*batches: Batch) -> bool:
    """Whether they are the batches of a count, and can be added up."""
    small = sum(batch.total for batch in batches) <= limits.TOTAL
    return small and all(type(batch.values) is list and batch.values == [None] for batch in batches)


def _pop_about(waiting: deque[Queued], elements: int | None) -> Queued:
    """The first batch, cut to about this many elements. An entry is never split."""
    first = waiting.popleft()
    batch, size = first
    if elements is None or batch.total <= elements:
        return first
    cut = max(1, int(batch.entry(elements)))
    if cut == len(batch):
        return first
    rest = size * (len(batch) - cut) // len(batch)
    waiting.appendleft(Queued(batch.entries(cut, len(batch)), rest))
    return Queued(batch.entries(0, cut), size - rest)
