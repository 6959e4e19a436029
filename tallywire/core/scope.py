"""The part of a metric that a caller asks about, and whether the metric has it."""

from typing import Any, NamedTuple, TypeVar

from ..errors import InvalidValue
from .matchers import Matcher, Where, where_equal
from .metrics import Metric, label_names, pane_seconds, plain_label, replicated_protocol_of
from .metrics.elements import plain_time, shown
from .metrics.metric import named_values
from .tags import OTHER_TAGS, USUAL_TAGS, Tags, tag_names

_Named = TypeVar("_Named", bound=tuple[str, ...])


class Scope(NamedTuple):
    """A part of a metric. The default is all labels, sites and kept panes.

    At most one of `last`, `age` and `at` is given. The wire carries the first `SENT_FIELDS` fields, in their order.
    """

    where: Where = ()  # of labels and of tags
    overflow: bool = False  # only the elements whose label was not admitted
    last: int | None = None  # only so many of the newest panes
    age: int | None = None  # only the pane that is so many before the newest
    at: float | None = None  # only the pane that holds this time
    site: str | None = None  # only the sites of this name, or whose name starts with it and a slash
    tags: Where = ()  # the coordinator moves those of `where` here that name no label
    since_own_start: bool = False  # whether a rate begins with the first element of these sites, not of the metric

    def holds_site(self, name: str) -> bool:
        return self.site is None or f"{name}/".startswith(f"{self.site}/")

    def holds_tags(self, tags: Tags) -> bool | None:
        """None if that is not known."""
        if not self.tags:
            return True
        if tags == OTHER_TAGS:
            return Matcher(*OTHER_TAGS[0]) in self.tags or None
        own = dict(tags)
        return all(matcher.holds(own.get(matcher.name, "")) for matcher in self.tags)


WHOLE = Scope()
SENT_FIELDS = 6


def host_of(site: str) -> str:
    return site.partition("/")[0]


def split_where(metric: Metric, where: tuple[_Named, ...]) -> tuple[tuple[_Named, ...], tuple[_Named, ...]]:
    """The matchers or tags that name labels, and those that name tags. A label wins over a tag of its name."""
    names = label_names(metric)
    return tuple(pair for pair in where if pair[0] in names), tuple(pair for pair in where if pair[0] not in names)


def where_label(metric: Metric, label: Any) -> Where:
    """One whole label."""
    check_labelled(metric)
    plain = plain_label(metric, label)
    assert plain is not None
    return tuple(sorted(where_equal(named_values(metric, plain))))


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
            raise _not_apart(metric)


def _not_apart(metric: Metric) -> InvalidValue:
    return InvalidValue(f"{metric.name!r} does not keep its sites apart; that takes method='mirror' without window=")


def _check_labels(metric: Metric, scope: Scope) -> None:
    labels, tags = split_where(metric, scope.where)
    if scope.overflow:
        check_labelled(metric)
    if labels and scope.overflow:
        raise InvalidValue("the overflow keeps no labels, so give a label or the overflow, not both")
    known = *USUAL_TAGS, *tag_names(metric)
    keeps_tags = bool(tags) and replicated_protocol_of(metric) is not None
    for name, _, _ in tags:
        if name in known and keeps_tags:
            continue
        names = ", ".join(label_names(metric))
        lacks = f"has no label {shown(name)}; it is tracked by {names}" if names else "has no labels; track it with by="
        if keeps_tags:
            lacks += f". No site has a tag {shown(name)} either; there are {', '.join(known):.500}"
        elif name in known:
            lacks += f". The sites' tag {name} cannot narrow it, since {_not_apart(metric)}"
        raise InvalidValue(f"{metric.name!r} {lacks}")


def _check_panes(metric: Metric, scope: Scope) -> None:
    last, age, at = scope.last, scope.age, scope.at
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
