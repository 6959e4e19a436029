"""Where elements wait until they are collected."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .... import limits
from ....protocols.batch import Batch
from ...metrics import Count, Metric
from ...metrics.elements import pieces
from ...wire import Label
from ..recorder import Place

if TYPE_CHECKING:
    from .buffered import BufferedRecorder
    from .early import Unchecked

_NO_ROOM = repeat(True, 0)


class Observation(NamedTuple):
    """One element, as `capture` shows it."""

    value: Any
    weight: int = 1
    label: Label = None
    at: float | None = None


class Tray:
    """Single elements of one metric, one label and one pane.

    A recorder appends first, and then takes one from `room`. The collector takes the room away
    first, and then the elements. So whatever it misses finds no room, and has the tray queued again.
    """

    __slots__ = (
        "ends",
        "label_type",
        "metric",
        "offset",
        "place",
        "queued",
        "recorder",
        "room",
        "untimed",
        "usual",
        "values",
        "weighted",
        "when",
    )

    def __init__(self, recorder: "BufferedRecorder", metric: Metric, place: Place) -> None:
        self.recorder = recorder
        self.metric = metric  # that its elements were checked against
        self.place = place
        self.values: list[Any] = []  # elements of weight 1
        self.weighted: list[tuple[Any, int]] = []
        self.room: Iterator[bool] = _NO_ROOM  # counting down is cheaper than comparing lengths
        self.queued = False
        self.usual: type | None = None  # elements of this type need only a quick check; None while it is closed
        self.label_type: type | None = None  # of the label as it was given, since 1, 1.0 and True are one key
        self.when = 0.0  # the steady clock at its first element since it was last collected
        self.ends = math.inf  # the steady clock at the end of its pane
        self.offset: float | None = None  # of the site's clock, when `ends` was worked out
        self.untimed = True  # whether it will surely be collected before `ends`, so that no clock need be read

    def close(self) -> None:
        """Recorders and handles will get another. What it holds is still collected."""
        self.usual = None

    def take(self) -> list[Batch]:
        """Other threads may go on appending meanwhile."""
        values, weighted = self._cut()
        batches = [self.metric.traits.gathered(values)] if values else []
        if weighted:
            elements, weights = zip(*weighted, strict=True)
            step = limits.TOTAL // max(weights) // 2  # so that no batch's total overflows
            for start in range(0, len(elements), step):
                some = slice(start, start + step)
                batches.append(self.metric.traits.batch(self.metric, list(elements[some]), np.array(weights[some])))
        return batches

    def pour_into(self, other: "Tray") -> None:
        values, weighted = self._cut()
        other.values += values
        other.weighted += weighted

    def observations(self) -> list[Observation]:
        values, weighted = self._cut()
        return [Observation(*entry, *self.place) for entry in (*zip(values, repeat(1)), *weighted)]

    def _cut(self) -> tuple[list[Any], list[tuple[Any, int]]]:
        self.queued = False
        self.room = _NO_ROOM
        self.untimed = self.ends == math.inf
        values = cast("list[Any]", tuple(self.values))  # a rank unpacks them, which would copy a list again
        del self.values[: len(values)]
        weighted = self.weighted[:]
        del self.weighted[: len(weighted)]
        return values, weighted


#: It stands in for a tray that is missing. It is closed, so it stays empty.
NO_TRAY = Tray(cast("BufferedRecorder", None), Count("none", method="mirror"), Place(None, None))


class Parcel(NamedTuple):
    """What one call of `observe_many` recorded."""

    recorder: "BufferedRecorder"
    metric: Metric
    place: Place
    when: float
    batch: Batch

    @property
    def size(self) -> int:
        """Its bytes in memory."""
        self.batch.size = sum(size for _, size in pieces(self.batch))  # so the lane need not work it out again
        return self.batch.size

    def take(self) -> list[Batch]:
        return [self.batch]

    def observations(self) -> list[Observation]:
        return [Observation(*entry, *self.place) for entry in self.batch]


class Round:
    """All that is collected together, `linger` seconds after the first of it came."""

    __slots__ = ("armed", "linger", "load", "queue")

    def __init__(self, linger: float) -> None:
        self.linger = linger
        self.queue: deque[Tray | Parcel | Unchecked] = deque()  # oldest first, so panes are offered in order
        self.load = 0
        self.armed = False  # whether the collector has been asked to come
