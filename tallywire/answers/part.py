"""What a coordinator knows about one part of one metric. Every query is worked out from this."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..coordinator.reader import Reader
from ..coordinator.selection import Scope, Selection, Span
from ..estimates.combined import Bounds
from ..estimates.copies import by_copy, median
from ..metrics import Metric, kind_of
from ..wire.keys import Label


class Part:
    """Use it under the reader's lock. It reads the streams when they are first needed, and then no more."""

    def __init__(self, reader: Reader, metric: Metric, scope: Scope) -> None:
        self.metric = metric
        self.scope = scope
        self._reader = reader

    @cached_property
    def selection(self) -> Selection:
        return self._reader.select(self.metric.name, self.scope)

    @property
    def is_read(self) -> bool:
        return "selection" in vars(self)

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
        """Whether the bounds of the count, or else the others, are wider than asked."""
        if not self.copies[0].wide(counting=counting):
            return False
        # A sliding window's error is a share of the whole window, also for its newest panes.
        return not (self.metric.over and self.scope.last) or self._whole_window.wide(counting=counting)

    def span(self) -> Span | None:
        return self._reader.span(self.metric.name, self.scope)

    def labels(self) -> list[Label]:
        return self._reader.labels(self.metric.name, self.scope)

    @cached_property
    def _whole_window(self) -> "Part":
        return Part(self._reader, self.metric, self.scope._replace(last=None))
