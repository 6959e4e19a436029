"""What a coordinator knows about one part of one metric. Every query is worked out from this."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

from ... import limits
from ...protocols.reading import Reading
from ..coordinator.reader import Reader
from ..coordinator.variant import Selection, Span, Unread
from ..estimates import Bounds, by_copy, cached_property, median
from ..metrics import Metric, kind_of
from ..scope import Scope


class Part:
    """One scope of one metric, as far as it has been worked out.

    It reads the streams when they are first needed, and then no more. Hold the reader's lock, or `detach` it.
    """

    def __init__(self, reader: Reader, metric: Metric, scope: Scope) -> None:
        self.metric = metric
        self.scope = scope
        self.answered: set[str] = set()  # queries whose work has been done, so that only a search is left
        self.lists: dict[tuple[str, Any], Any] = {}  # answers that are lists of items, by query and argument
        self._reader = reader
        self._detached = False
        self._wide: dict[bool, bool] = {}
        self._disconnected: tuple[Any, Sequence[str]] = (None, ())  # with the revision that it was found at

    @cached_property
    def selection(self) -> Selection:
        return self._reader.select(self.metric.name, self.scope)

    @property
    def is_read(self) -> bool:
        return "selection" in vars(self)

    @cached_property
    def is_large(self) -> bool:
        """Whether adding up its streams may take more than a moment."""
        streams = self.selection.streams
        return len(streams) > limits.STREAMS_AT_ONCE or sum(map(_work, streams)) > 1

    def detach(self) -> None:
        """Let go of all that a later report would change, so that another thread can work out the answers."""
        if self._detached:
            return
        self._detached = True
        streams = self.selection.streams
        streams[:] = [own if type(own) is Unread else list(map(_copied, own)) for own in streams]
        vars(self).pop("copies", None)
        self.answered.clear()
        if self.whole_window is not None:
            self.whole_window.detach()

    @cached_property
    def missing(self) -> int:
        """At most so many elements may belong here of which nothing else is known."""
        return math.ceil(min(self.selection.dropped + self.selection.doubtful, 2**63))

    @cached_property
    def copies(self) -> list[Any]:
        """What the kind's `combine` makes of each independent copy of the protocol. There is usually one."""
        selection, combine = self.selection, kind_of(self.metric).combine
        missing = selection.dropped + selection.doubtful
        return [combine(readings, missing, selection.eps) for readings in by_copy(selection.streams)]

    def median(self, answer: Callable[[Any], Bounds | None]) -> Bounds | None:
        """Of the answers of the copies."""
        copies = self.copies
        return answer(copies[0]) if len(copies) == 1 else median(map(answer, copies))

    def wide(self, *, counting: bool) -> bool:
        """Whether the bounds of the count, or else the others, are wider than asked or too wide for these panes."""
        if counting not in self._wide:
            whole = self.whole_window
            is_wide = self.copies[0].wide(counting=counting)
            self._wide[counting] = is_wide and (
                whole is None or self.copies[0].is_rough or whole.wide(counting=counting)
            )
        return self._wide[counting]

    def disconnected(self) -> Sequence[str]:
        revision, sites = self._disconnected
        if revision != (now := self._reader.revision()):
            sites = self._reader.disconnected(self.metric.name, self.scope)
            self._disconnected = now, sites
        return sites

    def span(self) -> Span | None:
        return self._reader.span(self.metric.name, self.scope)

    def labels(self) -> list[Any]:
        return self._reader.labels(self.metric.name, self.scope)

    def values(self, name: str) -> list[str]:
        return self._reader.values(self.metric.name, name)

    @cached_property
    def whole_window(self) -> "Part | None":
        """A sliding window's error is a share of the whole window, also for its newest panes."""
        if not (self.metric.over and self.scope.last):
            return None
        return Part(self._reader, self.metric, self.scope._replace(last=None))


def _work(readings: Sequence[Reading]) -> float:
    """One stream's share of what may be done at once."""
    if type(readings) is Unread:
        return len(readings.replicas) / limits.REPLICAS_AT_ONCE
    return sum([len(one.items) / limits.ITEMS_AT_ONCE + len(one.values) / limits.VALUES_AT_ONCE for one in readings])


def _copied(reading: Reading) -> Reading:
    """A protocol may give its own live table or lists."""
    if not reading.items and type(reading.values) is not list:
        return reading
    own = object.__new__(type(reading))  # `dataclasses.replace` would take three times as long
    vars(own).update(vars(reading), items=dict(reading.items))
    if type(reading.values) is list:
        vars(own).update(values=reading.values[:], weights=copy(reading.weights))
    return own
