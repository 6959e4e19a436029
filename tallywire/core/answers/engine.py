"""Answers single queries, and remembers its work until the metric next changes."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ... import limits
from ...errors import InvalidValue
from ..coordinator.reader import Reader
from ..matchers import equalities, where_equal
from ..metrics import Metric, label_names, replicated_protocol_of
from ..metrics.metric import named_values
from ..scope import WHOLE, Scope
from .pacing import Steps, cooperatively, in_thread
from .part import Part
from .queries import QUERIES, Result, Shape, plain_argument, result_of, suits

_T = TypeVar("_T")


class Query(NamedTuple):
    """One question about one part of a metric."""

    metric: str
    operation: str = "count"
    argument: Any = None
    scope: Scope = WHOLE


class _Cache(NamedTuple):
    """The work that has been done for one state of a metric."""

    stamp: tuple[int, ...]
    parts: dict[Scope, Part]


class Engine:
    """The answerer of single queries, with its cache.

    `answer` may be called from any thread, and the rest from the coordinator's loop.
    """

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._caches: dict[str, _Cache] = {}
        self._revision = reader.revision()
        self._turn = asyncio.Lock()

    def answer(self, query: Query) -> Result:
        """Raises `UnknownMetric` or `InvalidValue`."""
        with self.reader.lock:
            return self._answer(query, self._part_for(query))

    async def served(self, query: Query) -> Result:
        """`answer` for a request from outside: within the limits, and without holding up the loop."""
        with self.reader.lock:
            part = self._part_for(query)
            if _is_known(part, query):
                return self._answer(query, part, limited=True)
            is_cold = not part.is_read and _has_many_streams(part)
            if not is_cold and not part.is_large:
                return self._answer(query, part, limited=True)
        if is_cold:
            await cooperatively(self.read_labels(part))
        steps = self.work_on(partial(self._part_for, query), partial(self._answer, query, limited=True))
        return await cooperatively(steps)

    def work_on(self, find: Callable[[], Part], work: Callable[[Part], _T]) -> Steps[_T]:
        """`work(find())`, in a thread if the part is large."""

        def detached() -> Part:
            with self.reader.lock:
                part = find()  # afresh, as reports may have come meanwhile
                part.detach()
                return part

        with self.reader.lock:
            if not (part := find()).is_large:
                return work(part)
        return (yield from in_thread(self._turn, detached, work))

    def part(self, metric: Metric, scope: Scope) -> Part:
        """The same one until the metric changes. Hold the reader's lock."""
        stamp = self.reader.stamp(metric.name)
        cache = self._caches.get(metric.name)
        if cache is None or cache.stamp != stamp or len(cache.parts) > limits.CACHED_PARTS:
            self._forget_removed()
            cache = self._caches[metric.name] = _Cache(stamp, {})
        part = cache.parts.get(scope)
        if part is None or part.metric.by != metric.by:
            part = cache.parts[scope] = Part(self.reader, metric, scope)
        return part

    def _part_for(self, query: Query) -> Part:
        metric = self.reader.metric(query.metric)
        return self.part(metric, WHOLE if query.scope is WHOLE else self.reader.pinned(metric, query.scope))

    def _answer(self, query: Query, part: Part, *, limited: bool = False) -> Result:
        name = query.operation
        argument = plain_argument(name, query.argument)
        disconnected = part.disconnected()
        if QUERIES[name].shape != Shape.ITEMS:
            result = result_of(part, name, argument, disconnected)
            part.answered.add(name)
            return result
        if limited:
            check_length(part, name, argument)
        known: Result = part.lists.get((name, argument)) or result_of(part, name, argument)
        if limited and len(known.value) > limits.LISTED_ITEMS:  # missing elements let any item reach a share
            raise _too_long(name, argument)
        if len(part.lists) < limits.CACHED_LISTS:
            part.lists[name, argument] = known
        return known._replace(disconnected=disconnected)

    def read_labels(self, part: Part) -> Steps[None]:
        """A stream keeps its reading, so selecting them all is quick afterwards."""
        for label in part.labels() if _has_many_streams(part) else ():
            yield None
            where = where_equal(named_values(part.metric, label))
            self.reader.select(part.metric.name, part.scope._replace(where=where))

    def _forget_removed(self) -> None:
        if self._revision != self.reader.revision():
            self._revision = self.reader.revision()
            for name in self._caches.keys() - {metric.name for metric in self.reader.metrics()}:
                del self._caches[name]


def check_length(part: Part, name: str, argument: Any) -> None:
    """Refuse a list of items that would be too long. Asking for more than there are does no harm."""
    if not suits(part.metric, name):
        return
    longest = argument if type(argument) is int else 1 / max(argument, 1e-18)  # so many items can have this share
    if longest > limits.LISTED_ITEMS and max(len(copy.items) for copy in part.copies) > limits.LISTED_ITEMS:
        raise _too_long(name, argument)


def _too_long(name: str, argument: float) -> InvalidValue:
    return InvalidValue(f"{name}({argument:g}) may list more than {limits.LISTED_ITEMS:,} items; ask for fewer")


def _is_known(part: Part, query: Query) -> bool:
    """Whether no more than a search is left to do."""
    name = query.operation
    return name in part.answered or (name, plain_argument(name, query.argument)) in part.lists


def _has_many_streams(part: Part) -> bool:
    """Whether it may have. A sliding window's streams do not count, as selecting them does not read them."""
    metric = part.metric
    several_labels = len(equalities(part.scope.where)) < len(label_names(metric)) and not part.scope.overflow
    many = metric.max_labels * metric.panes > limits.STREAMS_AT_ONCE
    return several_labels and many and replicated_protocol_of(metric) is None
