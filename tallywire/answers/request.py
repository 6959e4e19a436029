"""What a report is asked to hold, checked and made plain."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypedDict

from ..errors import InvalidValue
from ..metrics import Metric, pane_seconds
from ..metrics.elements import plain_time, shown
from ..metrics.labels import label_value
from ..wire.keys import unknown_metric
from .narrowing import Narrowing, Where, check_narrowing, plain_where, where_label
from .queries import plain_argument

#: The default. Passing this very tuple also asks for `FAR_QUANTILE`, of the metrics that resolve it.
QUANTILES = (0.5, 0.9, 0.99)
FAR_QUANTILE = 0.999


class ReportOptions(TypedDict, total=False):
    """The keyword arguments of `report`, which describes them."""

    metrics: Sequence[str]
    label: str | int | tuple[str | int, ...] | None
    where: Mapping[str, str | int] | None
    site: str | None
    age: int | None
    at: float | datetime | None
    by_site: bool
    rates: bool
    most_labels: int | None


class Request(NamedTuple):
    """The arguments of `report`, as the wire carries them."""

    top: int
    quantiles: tuple[float, ...] | None  # None for the default
    last: int | None
    metrics: tuple[str, ...]
    label: str | tuple[str, ...] | None
    where: Where
    site: str | None
    age: int | None
    at: float | None
    by_site: bool
    rates: bool
    most_labels: int | None


def plain_request(top: Any, quantiles: Any, last: Any, options: Mapping[str, Any]) -> Request:
    """Raises `InvalidValue` for arguments of any wrong type, so also for those from the wire."""
    for name in options:
        if name not in ReportOptions.__annotations__:
            raise InvalidValue(f"a report has no option {name!r}; it has {', '.join(ReportOptions.__annotations__)}")
    label, site, at = options.get("label"), options.get("site"), options.get("at")
    if label is not None:
        label = tuple(map(label_value, label)) if isinstance(label, tuple | list) else label_value(label)
    return Request(
        top=plain_argument("top", top),
        quantiles=None if quantiles is QUANTILES or quantiles is None else _shares(quantiles),
        last=_whole("last", last),
        metrics=_names(options.get("metrics") or ()),
        label=label,
        where=_where(options.get("where") or {}),
        site=None if site is None else _text("a site", site),
        age=_whole("a pane's age", options.get("age")),
        at=None if at is None else plain_time(at),
        by_site=bool(options.get("by_site")),
        rates=bool(options.get("rates")),
        most_labels=_whole("most_labels", options.get("most_labels")),
    )


def chosen_metrics(request: Request, metrics: Sequence[Metric]) -> list[tuple[Metric, Narrowing]]:
    """The metrics of a report, each with its narrowing. One that was not named is left out if it lacks that part."""
    by_name = {metric.name: metric for metric in metrics}
    for name in request.metrics:
        if name not in by_name:
            raise unknown_metric(name, by_name)
    if request.last is not None and metrics and not any(map(pane_seconds, metrics)):
        raise InvalidValue("no metric has a window, so there are no last panes")
    chosen = []
    refusals = []
    for metric in map(by_name.__getitem__, request.metrics or by_name):
        check_narrowing(metric, Narrowing(last=_last(request, metric)))
        try:
            chosen.append((metric, _narrowing(request, metric)))
        except InvalidValue as refusal:
            refusals.append((metric.by is None, str(refusal)))
    if refusals and (request.metrics or not chosen):
        _, most_telling = min(refusals)
        raise InvalidValue(most_telling)
    return chosen


def shares_for(request: Request, metric: Metric) -> Sequence[float]:
    """The quantiles to give of this metric."""
    if request.quantiles is not None:
        return request.quantiles
    return (*QUANTILES, FAR_QUANTILE) if metric.over or metric.method == "mirror" else QUANTILES


def _narrowing(request: Request, metric: Metric) -> Narrowing:
    where = request.where
    if request.label is not None:
        where = plain_where(dict(where_label(metric, request.label) + where))
    narrowing = Narrowing(where, False, _last(request, metric), request.age, request.at, request.site)
    check_narrowing(metric, narrowing)
    return narrowing


def _last(request: Request, metric: Metric) -> int | None:
    return request.last if pane_seconds(metric) else None


def _shares(quantiles: Any) -> tuple[float, ...]:
    if not isinstance(quantiles, Iterable):
        raise InvalidValue(f"quantiles must be a list of shares, not {shown(quantiles)}")
    return tuple(plain_argument("quantile", share) for share in quantiles)


def _names(names: Any) -> tuple[str, ...]:
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    return tuple(dict.fromkeys(_text("a metric", name) for name in listed))


def _where(where: Any) -> Where:
    try:
        values = dict(where)
    except (TypeError, ValueError):
        raise InvalidValue(f"where must map label names to values, not {shown(where)}") from None
    return plain_where({_text("a label", name): value for name, value in values.items()})


def _text(what: str, name: Any) -> str:
    if not isinstance(name, str):
        raise InvalidValue(f"{what} is named by text, not {shown(name)}")
    return name


def _whole(what: str, number: Any) -> int | None:
    if number is not None and not (type(number) is int and 0 <= number < 2**62):
        raise InvalidValue(f"{what} must be a whole number, not {shown(number)}")
    return number
