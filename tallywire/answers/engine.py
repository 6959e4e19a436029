"""Answers single queries, and remembers its work until the metric next changes."""

from typing import Any, NamedTuple

from ..coordinator.reader import Reader
from ..coordinator.selection import Scope
from ..errors import InvalidValue
from ..metrics import Metric, label_names
from . import limits
from .narrowing import WHOLE, Narrowing, scope_of, where_label
from .pacing import Steps, cooperatively
from .part import Part
from .queries import QUERIES, Result, Shape, plain_argument, result_of, suits

_ALL = Scope()


class Query(NamedTuple):
    """One question about one part of a metric."""

    metric: str
    operation: str = "count"
    argument: Any = None
    narrowing: Narrowing = WHOLE


class _Cache(NamedTuple):
    """What has been worked out for one state of a metric."""

    stamp: tuple[int, ...]
    parts: dict[Scope, Part]
    lists: dict[tuple[Scope, str, Any], Result]  # of items, which take more than a search


class Engine:
    """It may be used from any thread."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._caches: dict[str, _Cache] = {}
        self._revision = reader.revision()

    def answer(self, query: Query) -> Result:
        """Raises `UnknownMetric` or `InvalidValue`."""
        with self.reader.lock:
            return self._answer(query, *self._find(query))

    async def served(self, query: Query) -> Result:
        """`answer` for a request from outside: within the limits, and with pauses if it takes long."""
        with self.reader.lock:
            cache, part = self._find(query)
            if part.is_read or not _may_be_large(part):
                return self._answer(query, cache, part, limited=True)
        await cooperatively(self._read_labels(part))
        with self.reader.lock:
            return self._answer(query, *self._find(query), limited=True)

    def _find(self, query: Query) -> tuple[_Cache, Part]:
        reader, name = self.reader, query.metric
        metric = reader.metric(name)
        scope = _ALL if query.narrowing == WHOLE else scope_of(reader, metric, query.narrowing)
        stamp = reader.stamp(name)
        cache = self._caches.get(name)
        if cache is None or cache.stamp != stamp or len(cache.parts) + len(cache.lists) > limits.CACHED_PARTS:
            self._forget_removed()
            cache = self._caches[name] = _Cache(stamp, {}, {})
        if scope not in cache.parts:
            cache.parts[scope] = Part(reader, metric, scope)
        return cache, cache.parts[scope]

    def _answer(self, query: Query, cache: _Cache, part: Part, *, limited: bool = False) -> Result:
        name = query.operation
        argument = plain_argument(name, query.argument)
        disconnected = self.reader.disconnected(query.metric, part.scope)
        if QUERIES[name].shape is not Shape.ITEMS:
            return result_of(part, name, argument, disconnected)
        if limited:
            check_length(part, name, argument)
        key = part.scope, name, argument
        if key not in cache.lists:
            cache.lists[key] = result_of(part, name, argument)
        return cache.lists[key]._replace(disconnected=disconnected)

    def _read_labels(self, part: Part) -> Steps[None]:
        """A stream keeps its reading, so adding them all up is quick afterwards."""
        for label in part.labels():
            yield
            self.reader.select(part.metric.name, part.scope._replace(where=where_label(part.metric, label)))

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
        raise InvalidValue(f"{name}({argument:g}) may list more than {limits.LISTED_ITEMS:,} items; ask for fewer")


def _may_be_large(part: Part) -> bool:
    metric: Metric = part.metric
    several_labels = len(part.scope.where) < len(label_names(metric)) and not part.scope.overflow
    return several_labels and metric.max_labels * metric.panes > limits.STREAMS_AT_ONCE
