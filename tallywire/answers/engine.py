"""Answers a query from a ledger. The result is plain data, the same for a local caller and for the wire."""

import contextlib
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..coordinator.reader import Reader
from ..coordinator.selection import Scope
from ..errors import InvalidValue
from ..estimates.combined import Bounds, Combined
from ..estimates.copies import by_copy
from ..estimates.tails import combine
from ..metrics import Metric, label_names, pane_seconds
from ..metrics.elements import plain_item
from ..wire.keys import OVERFLOW

_CACHED_SCOPES = 256  # for each metric
_KINDS = {
    "frequency": "frequency",
    "top": "frequency",
    "heavy_hitters": "frequency",
    "rank": "rank",
    "quantile": "rank",
}


class Query(NamedTuple):
    metric: str
    label: str | int | None = None  # None for all labels together, or OVERFLOW
    last: int | None = None  # panes; None for all that are kept
    operation: str = "count"
    argument: Any = None


class Result(NamedTuple):
    """`value` is `(value, low, high)`, None, a list of `(item, value, low, high)`, or a list of labels."""

    value: Any
    wide: bool
    dropped: int
    disconnected: Sequence[str]


def _median(copies: Sequence[Bounds]) -> Bounds:
    if len(copies) == 1:
        return copies[0]
    value, low, high = (sorted(column)[len(column) // 2] for column in zip(*copies, strict=True))
    return value, low, high


def checked_argument(operation: str, argument: Any) -> Any:
    """The argument in its plain form."""
    if operation == "frequency":
        return plain_item(argument)
    if operation in ("count", "labels"):
        return None
    if operation not in _KINDS:
        raise InvalidValue(f"there is no query {operation!r:.60}")
    number = math.nan
    if type(argument) is float:
        number = argument
    elif isinstance(argument, numbers.Real) and not isinstance(argument, bool):
        with contextlib.suppress(OverflowError):
            number = float(argument)
    needs, fits = "a share from 0 to 1", 0 <= number <= 1
    if operation == "top":
        needs, fits = "a whole number", 0 <= number < 2**62 and number.is_integer()
    elif operation == "rank":
        needs, fits = "a number", not math.isnan(number)
    if not fits:
        raise InvalidValue(f"{operation}() takes {needs}, not {argument!r:.60}")
    return int(number) if operation == "top" else number


class Engine:
    """Work is cached until the metric next changes, so repeated queries cost a search."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._cache: dict[str, tuple[tuple[int, ...], dict[Any, Any]]] = {}

    def answer(self, query: Query) -> Result:
        reader, operation = self.reader, query.operation
        metric = reader.metric(query.metric)
        argument = checked_argument(operation, query.argument)
        check_scope(metric, query)
        where = ((label_names(metric)[0], query.label),) if isinstance(query.label, str) else ()
        scope = Scope(where, query.label == OVERFLOW, query.last)
        with reader.lock:
            stamp, disconnected = reader.stamp(query.metric), reader.disconnected(query.metric, scope)
            cached_stamp, cache = self._cache.get(query.metric, (None, {}))
            if cached_stamp != stamp or len(cache) > _CACHED_SCOPES:
                cache = {}
                self._cache[query.metric] = stamp, cache
            if operation == "labels":
                return Result(reader.labels(query.metric, scope), False, 0, disconnected)
            if scope not in cache:
                selection = reader.select(query.metric, scope)
                missing = selection.dropped + selection.doubtful
                cache[scope] = (
                    [combine(own, missing, selection.eps) for own in by_copy(selection.streams)],
                    selection.dropped,
                )
            copies, dropped = cache[scope]
            if operation in ("top", "heavy_hitters"):
                if (key := (*scope, operation, argument)) not in cache:
                    cache[key] = _select(metric, copies, operation, argument)
                value = cache[key]
            else:
                found = [copy.count() if argument is None else getattr(copy, operation)(argument) for copy in copies]
                known = [bounds for bounds in found if bounds is not None]
                value = _median(known) if known else None
            wide = copies[0].wide(counting=operation == "count")
            return Result(value, wide, dropped, disconnected)


def check_scope(metric: Metric, query: Query) -> None:
    if _KINDS.get(query.operation, metric.kind) != metric.kind:
        raise InvalidValue(f"{metric.name!r} is a {metric.kind} metric, which has no {query.operation}()")
    if metric.by is None and (query.label is not None or query.operation == "labels"):
        raise InvalidValue(f"{metric.name!r} has no labels; track it with by=")
    if query.last is not None and not pane_seconds(metric):
        raise InvalidValue(f"{metric.name!r} has no panes; track it with window=")
    if query.last is not None and (type(query.last) is not int or not 1 <= query.last <= metric.panes):
        raise InvalidValue(f"{metric.name!r} keeps {metric.panes} panes, so the last {query.last!r:.20} cannot be had")


def _select(metric: Metric, copies: Sequence[Combined], operation: str, argument: Any) -> list[tuple[Any, ...]]:
    threshold = 0.0
    if operation == "top":
        candidates = [item for copy in copies for item in copy.largest(argument)]
    else:
        if argument < metric.eps and metric.method != "exact":
            raise InvalidValue(f"items of share {argument:g} cannot all be found at eps={metric.eps:g}; lower eps")
        threshold = argument * _median([copy.count() for copy in copies])[1] * (1 - 1e-14)
        candidates = [item for copy in copies for item in copy.reaching(threshold)]
    rows = [(item, *_median([copy.selected(item) for copy in copies])) for item in dict.fromkeys(candidates)]
    rows = sorted((row for row in rows if row[3] >= threshold), key=lambda row: -row[1])
    return rows[:argument] if operation == "top" else rows
