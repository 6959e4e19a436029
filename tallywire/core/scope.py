"""The part of a metric that a caller asks about, and whether the metric has it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InvalidValue
from .metrics import Metric, label_names, pane_seconds, plain_label, replicated_protocol_of
from .metrics.elements import plain_time, shown
from .metrics.metric import label_value, named_values

Where = tuple[tuple[str, str], ...]


class Scope(NamedTuple):
    """A part of a metric. The default is all labels, sites and kept panes.

    At most one of `last`, `age` and `at` is given. The order of the fields is part of the wire format.
    """

    where: Where = ()  # pairs of a label's name and its value
    overflow: bool = False  # only the elements whose label was not admitted
    last: int | None = None  # only so many of the newest panes
    age: int | None = None  # only the pane that is so many before the newest
    at: float | None = None  # only the pane that holds this time
    site: str | None = None  # only the sites of this name, or whose name starts with it and a slash

    def holds_site(self, name: str) -> bool:
        return self.site is None or f"{name}/".startswith(f"{self.site}/")


WHOLE = Scope()


def plain_where(values: Mapping[str, Any]) -> Where:
    return tuple(sorted((name, label_value(value)) for name, value in values.items()))


def where_label(metric: Metric, label: Any) -> Where:
    """One whole label."""
    check_labelled(metric)
    plain = plain_label(metric, label)
    assert plain is not None
    return tuple(sorted(named_values(metric, plain).items()))


def check_labelled(metric: Metric) -> None:
    if metric.by is None:
        raise InvalidValue(f"{metric.name!r} has no labels; track it with by=")


def check_scope(metric: Metric, scope: Scope) -> None:
    """Raise `InvalidValue` unless the metric can be narrowed like this. Only `where` is known to have its type."""
    if scope.where or scope.overflow:
        _check_labels(metric, scope)
    if (scope.last, scope.age, scope.at) != (None, None, None):
        _check_panes(metric, scope)
    if scope.site is not None:
        if not isinstance(scope.site, str):
            raise InvalidValue(f"a site is named by text, not {shown(scope.site)}")
        if replicated_protocol_of(metric) is None:
            raise InvalidValue(
                f"{metric.name!r} does not keep its sites apart; that takes method='mirror' without window="
            )


def _check_labels(metric: Metric, scope: Scope) -> None:
    check_labelled(metric)
    if scope.where and scope.overflow:
        raise InvalidValue("the overflow keeps no labels, so give a label or the overflow, not both")
    names = label_names(metric)
    for name, _ in scope.where:
        if name not in names:
            raise InvalidValue(f"{metric.name!r} has no label {shown(name)}; it is tracked by {', '.join(names)}")


def _check_panes(metric: Metric, scope: Scope) -> None:
    _, _, last, age, at, _ = scope
    name = repr(metric.name)
    if not pane_seconds(metric):
        raise InvalidValue(f"{name} has no panes; track it with window= or over=")
    if (last, age, at).count(None) < 2:
        raise InvalidValue("give the last panes, or one pane by its age or by a time, but only one of these")
    if last is not None:
        if type(last) is not int or not 1 <= last <= metric.panes:
            raise InvalidValue(f"{name} keeps {metric.panes} panes, so the last {shown(last)} cannot be had")
    elif not metric.window:
        raise InvalidValue(f"the window of {name} slides, so it has no separate panes; use last(), or window=")
    elif age is None:
        plain_time(at)
    elif type(age) is not int or not 0 <= age < metric.panes:
        raise InvalidValue(f"{name} keeps {metric.panes} panes, of age 0 to {metric.panes - 1}, not {shown(age)}")
