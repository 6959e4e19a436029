"""Recording from any thread, at the price of a list append.

A recorder gathers single elements in a list. The first one wakes the site's actor, which
later collects them as one batch. A producer that fills the list collects it itself, so
memory is bounded and nothing waits on the network. `lock` guards the link.
"""

import struct
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, repeat
from math import isfinite
from typing import Any

import numpy as np

from .. import limits
from .._clock import steady
from .._log import log
from ..errors import InvalidValue
from ..metrics import check_name, pane_seconds
from ..metrics.elements import item_batch, make_batch
from ..protocols.batch import Batch
from ..wire.keys import unknown_metric
from .catalog import NO_SUCH_METRIC
from .early import EarlyElements
from .lanes import Lane
from .link import SiteLink
from .recorder import Label, Recorder, When

_ONE = 1
_NO_ROOM = repeat(True, 0)
_SHORT = 1024  # longer text takes the slow path, which minds its memory
_LARGE = 4096  # entries of a batch that its caller takes through the protocol, while they are still in the cache
_FAST_TYPES: dict[str, type] = {"frequency": str, "rank": float}


class BufferedRecorder(Recorder):
    __slots__ = (
        "_bare",
        "_buffer",
        "_counting",
        "_early",
        "_fast",
        "_intake",
        "_label_type",
        "_lane",
        "_name",
        "_placed",
        "_room",
    )

    def __init__(self, intake: "Intake", name: str) -> None:
        self._intake = intake
        self._name = name
        self._lane: Lane | None = None  # while the coordinator has no such metric, or has not said yet
        self._fast: type | None = None  # the usual type of an element
        self._counting = False  # whether the metric is a count, which has no elements
        self._label_type: type = type(None)
        self._bare: object = None  # the label of an element that needs no label or time: None, or else nothing is
        self.clear()

    def clear(self) -> None:
        self._buffer: list[Any] = []  # elements of weight 1, without label or window
        self._placed: list[tuple[Any, int, str | None, float | None, float]] = []  # all others
        # Counts down to the next `_attend`, which is cheaper than comparing lengths. Empty until the actor is woken.
        self._room: Iterator[bool] = _NO_ROOM
        self._early = EarlyElements() if not self._intake.link.met and self._lane is None else None

    def observe(self, value: Any = None, weight: int = 1, label: Label = None, at: When = None) -> None:
        if (
            weight is _ONE
            and at is None
            and (
                self._counting
                if value is None
                else type(value) is self._fast
                and (isfinite(value) if self._fast is float else len(value) < _SHORT and value.isascii())  # type: ignore[arg-type, attr-defined]
            )
        ):
            if label is self._bare:
                self._buffer.append(value)
                if not next(self._room, False):
                    self._attend()
                return
            if type(label) is self._label_type and (label is None or (len(label) < _SHORT and label.isascii())):  # type: ignore[arg-type, union-attr]
                self._placed.append((value, 1, label, None, steady()))  # type: ignore[arg-type]
                if not next(self._room, False):
                    self._attend()
                return
        if self._lane is not None or not self._keep_early([value], [weight], label, at):
            super().observe(value, weight, label, at)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: Label = None, at: When = None
    ) -> None:
        if self._lane is not None or not self._keep_early(values, weights, label, at):
            super().observe_many(values, weights, label, at)

    def _keep_early(self, values: Iterable[Any], weights: Iterable[Any] | None, label: Label, at: When) -> bool:
        """Deal with elements of an unknown metric. False if it has become known meanwhile."""
        with self._intake.lock:
            if self._lane is not None:
                return False
            early = self._early or EarlyElements(room=0)
            early.add(values, weights, label, at)
            if early is not self._early:
                self._intake.link.give_up(self._name, NO_SUCH_METRIC, early.dropped)
        self._intake.wake()
        return True

    def _one(self, element: Any, weight: int, label: str | None, at: float | None) -> None:
        if type(element) is tuple or (type(element) in (str, bytes) and len(element) >= _SHORT):
            next(islice(self._room, 16, 16), None)  # it may be large, so it brings the collection nearer
        if weight == 1 and self._bare is None:
            self._buffer.append(element)
        else:
            self._placed.append((element, weight, label, at, steady()))
        if not next(self._room, False):
            self._attend()

    def _many(self, batch: Batch, label: str | None, at: float | None) -> None:
        self._intake.check_open()
        with self._intake.lock:
            self.collect()  # earlier elements first, or this batch's time could make them late
            self._offer(batch, label, at, steady())
            if len(batch) >= _LARGE:
                self._intake.link.advance()
        self._intake.wake()

    def _attend(self) -> None:
        self._intake.check_open()
        if len(self._buffer) + len(self._placed) >= limits.BUFFER_ELEMENTS // 32:
            with self._intake.lock:
                self.collect()
                self._intake.link.advance()
        self._room = repeat(True, limits.BUFFER_ELEMENTS)
        self._intake.dirty[self] = None
        self._intake.wake()

    def collect(self) -> None:
        """Move the buffers to the link. Other threads may go on appending meanwhile."""
        self._room = _NO_ROOM
        if self._buffer:
            elements = _cut(self._buffer)
            if self._metric.kind == "count":
                batch = Batch.of(None, len(elements))
            elif self._metric.kind == "rank":
                batch = Batch(np.frombuffer(struct.Struct(f"{len(elements)}d").pack(*elements)))  # beats np.fromiter
            else:
                batch = item_batch(Counter(elements))
            self._offer(batch, None, None, steady())
        if self._placed:
            self._collect_placed(_cut(self._placed))

    def _collect_placed(self, placed: list[tuple[Any, int, str | None, float | None, float]]) -> None:
        length, offset = pane_seconds(self._metric) or float("inf"), self._intake.link.clock.offset
        groups: dict[tuple[float, str | None], tuple[list[Any], list[int], float | None, float]] = {}
        for element, weight, label, at, now in placed:
            place = (now + offset if at is None else at) // length, label
            group = groups.get(place) or groups.setdefault(place, ([], [], at, now))
            group[0].append(element)
            group[1].append(weight)
        for (_, label), (elements, weights, at, now) in groups.items():
            step = limits.TOTAL // max(weights) // 2  # so that no batch's total overflows
            for start in range(0, len(elements), step):
                some = np.array(weights[start : start + step])
                batch = make_batch(self._metric.kind, elements[start : start + step], some if some.max() > 1 else None)
                self._offer(batch, label, at, now)

    def _offer(self, batch: Batch, label: str | None, at: float | None, now: float) -> None:
        if self._lane is None or self._intake.closed:
            self._intake.link.give_up(self._name, NO_SUCH_METRIC, batch.total)
        else:
            self._intake.link.offer(self._lane, batch, label, at, now)

    def bind(self, lane: Lane | None) -> None:
        """Learn the metric, and replay what was recorded before. None means that there is no such metric."""
        early, self._early = self._early, None
        self._lane = lane
        if lane is None:
            self._fast, self._counting = None, False
            self._intake.link.give_up(self._name, NO_SUCH_METRIC, early.total() if early else 0)
            log.warning("the coordinator has no such metric, so its elements are dropped", metric=self._name)
            return
        self._metric = metric = lane.metric
        self._bare = object() if metric.by or pane_seconds(metric) else None
        self._label_type = str if metric.by else type(None)
        self._fast, self._counting = _FAST_TYPES.get(metric.kind), metric.kind == "count"
        if early and (lost := early.replay(metric.kind, self._replay)):
            self._intake.link.drop(lane, lost)

    def _replay(self, batch: Batch, label: Label, at: When, now: float) -> None:
        self._offer(batch, *self._place(label, at), now)

    @property
    def waiting(self) -> int:
        return len(self._buffer) + len(self._placed) + (self._early.total() if self._early else 0)


def _cut(buffer: list[Any]) -> list[Any]:
    """Each of the two steps is atomic, and appends between them stay in the buffer."""
    taken = buffer[:]
    del buffer[: len(taken)]
    return taken


class Intake:
    """`wake` is called, from any thread, when there is something to collect."""

    def __init__(self, link: SiteLink, *, forgiving: bool = False) -> None:
        self.link = link
        self.lock = threading.RLock()
        self.wake: Callable[[], None] = lambda: None
        self.dirty: dict[BufferedRecorder, None] = {}
        self.closed = False
        self.recorders: dict[str, BufferedRecorder] = {}
        self._forgiving = forgiving

    def recorder(self, name: str) -> BufferedRecorder:
        with self.lock:
            if name not in self.recorders:
                lane = self.link.lane(name)
                if self.link.met and lane is None:
                    raise unknown_metric(name, [metric.name for metric in self.link.metrics])
                check_name(name, "a metric's name")
                recorder = BufferedRecorder(self, name)
                if lane is not None:
                    recorder.bind(lane)
                self.recorders[name] = recorder
            return self.recorders[name]

    def check_open(self) -> None:
        if self.closed and not self._forgiving:
            raise InvalidValue(f"the site {self.link.name!r} is closed")

    def collect(self) -> None:
        with self.lock:
            for recorder in list(self.dirty):
                del self.dirty[recorder]
                recorder.collect()

    def receive(self, payload: bytes) -> None:
        with self.lock:
            before = self.link.revision
            self.collect()  # under the metrics that they were checked against
            self.link.receive(payload)
            if self.link.revision != before:
                for name, recorder in self.recorders.items():
                    recorder.bind(self.link.lane(name))

    @property
    def delivered(self) -> bool:
        with self.lock:
            return self.link.delivered and not any(recorder.waiting for recorder in self.recorders.values())

    def undelivered(self) -> int:
        with self.lock:
            return self.link.undelivered() + sum(recorder.waiting for recorder in self.recorders.values())

    def restart(self, link: SiteLink) -> None:
        """In a forked child: keep the recorders that the application holds, and nothing of the parent's."""
        link.inherit(self.link)
        self.link, self.lock, self.dirty = link, threading.RLock(), {}
        for name, recorder in self.recorders.items():
            recorder.clear()
            if link.met:
                recorder.bind(link.lane(name))
