"""The table of queries. Python, the wire, HTTP, the command line and the report all take theirs from it.

A new query is a function and a row here. It can then be asked everywhere, in Python as
`view.ask(name)`; a method in view.py is only its typed and documented spelling.
"""

import contextlib
import math
import numbers
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any, Final, NamedTuple

from ...errors import InvalidValue
from ...protocols.catalog import METHODS
from ...protocols.shapes import Item
from .. import estimates
from ..estimates import Bounds, Listing
from ..matchers import Matcher
from ..metrics import Metric, kind_of, method_name
from ..metrics.elements import plain_item, shown
from ..scope import Scope, check_labelled, check_scope
from .part import Part

# Arguments, from Python and as text.


class Parameter(NamedTuple):
    """The one argument of a query."""

    name: str  # in a URL
    plain: Callable[[str, Any], Any]  # takes the query's name, for its error, and the argument
    from_text: Callable[[str, str], Any]  # takes the parameter's name, for its error, and the text
    default: Any = None


def number_from_text(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidValue(f"{name} must be a number, not {text!r:.40}") from None


def whole_from_text(name: str, text: str) -> int:
    if not (text.isdecimal() and len(text) < 19):
        raise InvalidValue(f"{name} must be a whole number, not {text!r:.40}")
    return int(text)


def time_from_text(name: str, text: str) -> float:
    """From Unix seconds, or a date or time in ISO 8601, which is in UTC unless it says otherwise."""
    with contextlib.suppress(ValueError):
        return float(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InvalidValue(f"{name} must be a time such as 2026-03-01 or 2026-03-01T14:30, not {text!r:.40}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _float(argument: Any) -> float:
    """NaN if it is no number."""
    if type(argument) is float:
        return argument
    if isinstance(argument, numbers.Real) and not isinstance(argument, bool):
        with contextlib.suppress(OverflowError, TypeError):
            return float(argument)
    return math.nan


def _share(query: str, argument: Any) -> float:
    if not 0 <= (share := _float(argument)) <= 1:
        raise InvalidValue(f"{query}() takes a share from 0 to 1, not {shown(argument)}")
    return share


def _value(query: str, argument: Any) -> float:
    if math.isnan(value := _float(argument)):
        raise InvalidValue(f"{query}() takes a number, not {shown(argument)}")
    return value


def _length(query: str, argument: Any) -> int:
    if not (0 <= (length := _float(argument)) < 2**62 and length.is_integer()):
        raise InvalidValue(f"{query}() takes a whole number, not {shown(argument)}")
    return int(length)


def _name(query: str, argument: Any) -> str:
    if not isinstance(argument, str):
        raise InvalidValue(f"{query}() takes the name of a label or a tag, not {shown(argument)}")
    return argument


NAME = Parameter("name", _name, lambda _, text: text)
SHARE = Parameter("share", _share, number_from_text)
VALUE = Parameter("value", _value, number_from_text)
LENGTH = Parameter("top", _length, whole_from_text, default=10)
ITEM = Parameter("item", lambda _, item: plain_item(item), lambda _, text: text)


# Answers.


class _Bounds(NamedTuple):
    """The three numbers of an `Estimate`."""

    value: float
    low: float
    high: float


class Estimate(_Bounds):
    """An answer as `(value, low, high)`: the truth lies from `low` to `high` with probability 1 − delta.

    A bound is infinite if nothing limits it. The value is NaN if nothing is known of it.

    wide: the bounds are wider than eps, as after many restarts or with more sites than planned.
    disconnected: the sites whose link is down. What they have seen since is in no bound.
    dropped: elements of this metric that sites had no room for. The bounds allow for them.
    missing: at most so many elements may belong here unseen, dropped or in the overflow. The bounds allow for them.

    `one / other` is the estimate of their ratio. Its bounds are infinite if the divisor may be zero.
    """

    wide: bool = False
    disconnected: tuple[str, ...] = ()
    dropped: int = 0
    missing: int = 0

    def __repr__(self) -> str:
        notes = "".join(f", {name}={note!r}" for name, note in vars(self).items() if note)
        return f"Estimate(value={self.value!r}, low={self.low!r}, high={self.high!r}{notes})"

    def __truediv__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        if other.low > 0 or other.high < 0:
            # Infinity over infinity lies between the other corners.
            corners = [own / by for own in self[1:] for by in other[1:] if not math.isnan(own / by)]
            low, high = min(corners), max(corners)
        else:
            low = self.low / other.high if self.low >= 0 and other.low == 0 < other.high else -math.inf
            high = 0.0 if self.low == self.high == 0 < other.high else math.inf
        value = min(max(self.value / other.value, low), high) if other.value else math.nan
        return noted((value, low, high), self, other)


def noted(bounds: Sequence[float], *sources: Estimate) -> Estimate:
    """An estimate that was worked out from others, with all that they note."""
    estimate = Estimate(*bounds)
    if any(map(vars, sources)):
        estimate.wide = any(source.wide for source in sources)
        estimate.disconnected = tuple(sorted({site for source in sources for site in source.disconnected}))
        estimate.dropped = max(source.dropped for source in sources)
        estimate.missing = max(source.missing for source in sources)
    return estimate


def as_share(part: Estimate, whole: Estimate) -> Estimate:
    """The ratio of two counts, of which one is part of the other. There must be an element to have a share."""
    share = part / noted((whole.value, max(whole.low, 1), max(whole.high, 1)), whole)
    return noted([min(number, 1.0) for number in share], share)


class Items(list[tuple[Item, Estimate]]):
    """A list of `(item, estimate)`, largest first.

    incomplete: an item that belongs in the list may be absent from it.
    unlisted: no item that is absent from it has occurred more often than this.
    missing: as for an `Estimate`.
    """

    incomplete: bool = False
    unlisted: float = 0
    missing: int = 0

    @property
    def wide(self) -> bool:
        """Whether the list is incomplete, or its bounds are wider than eps."""
        return self.incomplete or any(estimate.wide for _, estimate in self)

    def __repr__(self) -> str:
        rows = super().__repr__()
        notes = f"incomplete=True, unlisted={self.unlisted:.0f}, missing={self.missing}"
        return f"Items({rows}, {notes})" if self.incomplete else rows


# The queries.

#: The answer about values when all the elements that there may be are missing.
UNKNOWN = (math.nan, -math.inf, math.inf)

_VAGUE = 0.8  # of its upper bound: a count whose lower bound is under this says little about the rate of a few panes

_WITHOUT_SUMS = frozenset(METHODS) - {"exact"}


class Unanswerable(InvalidValue):
    """The metric's method cannot give this answer. A report leaves it out."""


class Shape:
    """The kinds of thing that a query's function can return."""

    ESTIMATE: Final = "estimate"  # `(value, low, high)`, or None if there are no elements
    ITEMS: Final = "items"  # a `Listing`
    LABELS: Final = "labels"  # a list of labels


class Operation(NamedTuple):
    """One row of the table."""

    compute: Callable[..., Any]  # takes a `Part`, and the plain argument if there is a parameter
    subject: str | None = None  # which the metric's kind must have; None if any kind will do
    parameter: Parameter | None = None
    shape: str = Shape.ESTIMATE
    counting: bool = False  # whether it is as wide as the count is
    listed_as: str | None = None  # the report's key, if that holds an answer for each of several arguments


class Result(NamedTuple):
    """An answer as plain data, the same for a local caller and on the wire.

    Wire format 1 has the first four fields, and format 2 the first six.
    """

    value: Any
    wide: bool
    dropped: int
    disconnected: Sequence[str]
    missing: int = 0
    incomplete: bool = False
    unlisted: float = 0


def _count(part: Part) -> Bounds | None:
    return part.median(lambda copy: copy.count())


def _rate(part: Part) -> Bounds:
    span = part.span()
    if span is None:
        raise Unanswerable(f"{part.metric.name!r} was stored without the time of its start, so it has no rate()")
    count, fewest, most = _count(part) or (0, 0, 0)
    if span.has_just_opened:  # the elements of its first moments are still with the sites
        return math.nan, 0.0, math.inf
    if not most:
        return 0.0, 0.0, 0.0
    # By arrival time the span runs from the first report. Event times can lie anywhere in their panes.
    seconds = span.low if span.low and part.metric.time is None else (span.low + span.high) / 2
    if not seconds:
        return math.nan, 0.0, math.inf
    value, low, high = count / seconds, fewest / span.high, most / span.low if span.low else math.inf
    if part.whole_window is not None and fewest < _VAGUE * most:  # then the whole window's rate is the better guess
        usual, _, _ = _rate(part.whole_window)
        value = value if math.isnan(usual) else min(max(usual, low), high)
    return value, low, high


def _frequency(part: Part, item: Any) -> Bounds | None:
    return part.median(lambda copy: copy.frequency(item))


def _top(part: Part, length: int) -> Listing:
    return estimates.top(part.copies, length)


def _heavy_hitters(part: Part, share: float) -> Listing:
    metric = part.metric
    if share < metric.eps and metric.method != "exact":
        raise InvalidValue(f"items of share {share:g} cannot all be found at eps={metric.eps:g}; lower eps")
    return estimates.heavy_hitters(part.copies, share)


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


def _values(part: Part, name: str) -> list[str]:
    check_scope(part.metric, Scope((Matcher(name, ""),)))
    return part.values(name)


QUERIES: dict[str, Operation] = {
    "count": Operation(_count, counting=True),
    "rate": Operation(_rate, "arrivals", counting=True),
    "labels": Operation(_labels, shape=Shape.LABELS),
    "values": Operation(_values, parameter=NAME, shape=Shape.LABELS),
    "frequency": Operation(_frequency, "frequencies", ITEM),
    "top": Operation(_top, "frequencies", LENGTH, Shape.ITEMS),
    "heavy_hitters": Operation(_heavy_hitters, "frequencies", SHARE, Shape.ITEMS, listed_as="heavy_hitters"),
    "rank": Operation(_rank, "values", VALUE, listed_as="ranks"),
    "quantile": Operation(_quantile, "values", SHARE, listed_as="quantiles"),
    "sum": Operation(_sum, "sums", counting=True),
    "mean": Operation(_mean, "sums", counting=True),
    "min": Operation(partial(_quantile, share=0.0), "sums"),
    "max": Operation(partial(_quantile, share=1.0), "sums"),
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
        rows, incomplete, unlisted = value
        return Result(rows, wide, part.selection.dropped, disconnected, part.missing, incomplete, unlisted)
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
    items.unlisted = result.unlisted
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
