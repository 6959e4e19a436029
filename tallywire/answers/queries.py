"""The table of queries. Python, the wire, HTTP, the command line and the report all take theirs from it.

A new query is a function and a row here. It can then be asked everywhere, in Python as
`view.ask(name)`; a method in view.py is only its typed and documented spelling.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Final, NamedTuple

from ..errors import InvalidValue
from ..estimates import copies
from ..estimates.combined import Bounds
from ..metrics import Metric, kind_of, method_name
from ..metrics.elements import shown
from ..protocols.catalog import METHODS
from . import arguments
from .arguments import Parameter
from .estimate import Estimate, Items
from .narrowing import check_labelled
from .part import Part

#: The answer about values when all the elements that there may be are missing.
UNKNOWN = (math.nan, -math.inf, math.inf)

_WITHOUT_SUMS = frozenset(METHODS) - {"exact"}


class Unanswerable(InvalidValue):
    """The metric's method cannot give this answer. A report leaves it out."""


class Shape:
    """What a query's function returns."""

    ESTIMATE: Final = "estimate"  # `(value, low, high)`, or None if there are no elements
    ITEMS: Final = "items"  # a `Listing`
    LABELS: Final = "labels"  # a list of labels


class Listing(NamedTuple):
    """Rows of `(item, value, low, high)`, and whether one may be absent."""

    rows: Sequence[copies.Row]
    incomplete: bool


class Operation(NamedTuple):
    """One row of the table."""

    compute: Callable[..., Any]  # takes a `Part`, and the plain argument if there is a parameter
    subject: str | None = None  # which the metric's kind must have; None if any kind will do
    parameter: Parameter | None = None
    shape: str = Shape.ESTIMATE
    counting: bool = False  # whether it is as wide as the count is
    listed_as: str | None = None  # the report's key, if that holds an answer for each of several arguments


class Result(NamedTuple):
    """An answer as plain data, the same for a local caller and on the wire. Wire format 1 has the first four."""

    value: Any
    wide: bool
    dropped: int
    disconnected: Sequence[str]
    missing: int = 0
    incomplete: bool = False


def _count(part: Part) -> Bounds | None:
    return part.median(lambda copy: copy.count())


def _rate(part: Part) -> Bounds:
    span = part.span()
    if span is None:
        raise Unanswerable(f"{part.metric.name!r} was stored without the time of its start, so it has no rate()")
    count, fewest, most = _count(part) or (0, 0, 0)
    if not most:
        return 0.0, 0.0, 0.0
    # By arrival time the span runs from the first report. Event times can lie anywhere in their panes.
    seconds = span.low if span.low and part.metric.time is None else (span.low + span.high) / 2
    if not seconds:
        return math.nan, 0.0, math.inf
    return count / seconds, fewest / span.high, most / span.low if span.low else math.inf


def _frequency(part: Part, item: Any) -> Bounds | None:
    return part.median(lambda copy: copy.frequency(item))


def _top(part: Part, length: int) -> Listing:
    rows = copies.top(part.copies, length)
    least = rows[-1][2] if rows and len(rows) == length else 0
    return Listing(rows, length > 0 and part.missing > least)


def _heavy_hitters(part: Part, share: float) -> Listing:
    metric = part.metric
    if share < metric.eps and metric.method != "exact":
        raise InvalidValue(f"items of share {share:g} cannot all be found at eps={metric.eps:g}; lower eps")
    return Listing(*copies.heavy_hitters(part.copies, share))


def _rank(part: Part, value: float) -> Bounds | None:
    return part.median(lambda copy: copy.rank(value))


def _quantile(part: Part, share: float) -> Bounds | None:
    return part.median(lambda copy: copy.quantile(share)) or (UNKNOWN if part.missing else None)


def check_sums(metric: Metric) -> None:
    """Refuse by the method, so that an empty metric does not answer what it will refuse later."""
    if (method := method_name(metric)) in _WITHOUT_SUMS:
        raise Unanswerable(f"{metric.name!r} has no sum() or mean() by the method {method}; use mirror or exact")


def _sum(part: Part) -> Bounds:
    check_sums(part.metric)
    name = part.metric.name
    total = part.median(lambda copy: copy.sum())
    if total is None:
        raise Unanswerable(f"{name!r} has no sum() or mean(): some of its values came by a method that has neither")
    return total


def _mean(part: Part) -> Bounds | None:
    _sum(part)  # for its refusal
    return part.median(lambda copy: copy.mean()) or (UNKNOWN if part.missing else None)


def _distinct(part: Part) -> Bounds | None:
    return part.median(lambda copy: copy.distinct())


def _labels(part: Part) -> list[Any]:
    check_labelled(part.metric)
    return part.labels()


QUERIES: dict[str, Operation] = {
    "count": Operation(_count, counting=True),
    "rate": Operation(_rate, counting=True),
    "labels": Operation(_labels, shape=Shape.LABELS),
    "frequency": Operation(_frequency, "frequencies", arguments.ITEM),
    "top": Operation(_top, "frequencies", arguments.LENGTH, Shape.ITEMS),
    "heavy_hitters": Operation(_heavy_hitters, "frequencies", arguments.SHARE, Shape.ITEMS, listed_as="heavy_hitters"),
    "rank": Operation(_rank, "values", arguments.VALUE, listed_as="ranks"),
    "quantile": Operation(_quantile, "values", arguments.SHARE, listed_as="quantiles"),
    "sum": Operation(_sum, "values", counting=True),
    "mean": Operation(_mean, "values", counting=True),
    "distinct": Operation(_distinct, "different items"),
}


def operation_named(name: str) -> Operation:
    if not isinstance(name, str) or name not in QUERIES:
        raise InvalidValue(f"there is no query {shown(name)}; there are {', '.join(QUERIES)}")
    return QUERIES[name]


def plain_argument(name: str, argument: Any) -> Any:
    parameter = operation_named(name).parameter
    if parameter is not None:
        return parameter.plain(name, parameter.default if argument is None else argument)
    if argument is not None:
        raise InvalidValue(f"{name}() takes no argument, but was given {shown(argument)}")
    return None


def suits(metric: Metric, name: str) -> bool:
    """Whether the metric's kind has this query."""
    subject = QUERIES[name].subject
    return subject is None or subject in kind_of(metric).subjects


def result_of(part: Part, name: str, argument: Any, disconnected: Sequence[str] = ()) -> Result:
    """The argument must be plain."""
    operation = QUERIES[name]
    if name not in part.answered and not suits(part.metric, name):
        raise InvalidValue(f"{part.metric.name!r} is a {part.metric.kind} metric, which has no {name}()")
    value = operation.compute(part) if operation.parameter is None else operation.compute(part, argument)
    if operation.shape == Shape.LABELS:
        return Result(value, False, 0, disconnected)
    wide = part.wide(counting=operation.counting)
    if operation.shape == Shape.ITEMS:
        return Result(value.rows, wide, part.selection.dropped, disconnected, part.missing, value.incomplete)
    if part.missing and value is not None:
        _, low, high = value
        wide = wide or math.isinf(high - low)
    return Result(value, wide, part.selection.dropped, disconnected, part.missing)


def shaped(name: str, result: Result) -> Any:
    """The answer as a caller gets it: an `Estimate`, None, `Items`, or a list of labels."""
    shape = QUERIES[name].shape
    if shape == Shape.ESTIMATE:
        return None if result.value is None else _estimate(result, result.value)
    if shape == Shape.LABELS:
        return list(result.value)
    items = Items((row[0], _estimate(result, row[1:])) for row in result.value)
    items.incomplete = result.incomplete
    items.missing = result.missing
    return items


def _estimate(result: Result, bounds: Sequence[float]) -> Estimate:
    estimate = Estimate(*bounds)
    if result.wide or result.disconnected or result.missing:
        estimate.wide = result.wide
        estimate.disconnected = tuple(result.disconnected)
        estimate.dropped = result.dropped
        estimate.missing = result.missing
    return estimate
