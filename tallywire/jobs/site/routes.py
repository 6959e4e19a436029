"""Which metric takes what from which StatsD sample. docs/statsd.md gives these rules as a table."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ... import limits
from ...inputs import Sample
from ...inputs.statsd import SampleKind
from ...inputs.units import DURATION, UNITS, convert
from ...metrics import Metric, kind_of, label_names
from ..config import EVENTS

# Returned in place of an element by a sample that has none for a metric.
NOTHING: Any = object()

Pick = Callable[[Sample], Any]

_MEASURED = ("timer", "histogram")


class Route(NamedTuple):
    """How one metric reads the samples of one name and kind.

    `by_name` says that the metric asks for this very name, and `tag` is the tag that it takes from any sample.
    """

    metric: Metric
    pick: Pick
    by_name: bool
    tag: str | None
    value_is_weight: bool
    labels: tuple[str, ...]

    def label(self, sample: Sample) -> str | tuple[str, ...] | None:
        if not self.labels:
            return None
        chars = limits.LABEL_CHARS // len(self.labels)
        values = tuple((_tag(sample, name) or "")[:chars] for name in self.labels)
        return values if len(values) > 1 else values[0]


def route_for(metric: Metric, name: str, kind: SampleKind, *, only_by_name: bool = False) -> Route | None:
    """A metric's column is the name of a sample or of a tag, or `SAMPLE:TAG`. No sample's name has a colon."""
    wanted, has_tag, column = (metric.column or metric.name).partition(":")
    if has_tag and wanted != name:
        return None
    if metric.weight is not None and (metric.weight not in ("value", name) or kind == "set"):
        return None
    column = column if has_tag else wanted
    by_name = bool(has_tag) or column == name
    if (only_by_name or kind == "set") and not by_name:
        return None
    element = kind_of(metric).column
    pick = _PICKS[element](metric, column, name, kind)
    if pick is None:
        return None
    is_shared_tag = not by_name and element != "number" and column not in (EVENTS, "name")
    value_is_weight = metric.weight is not None or (kind == "counter" and element != "number")
    return Route(metric, pick, by_name, column if is_shared_tag else None, value_is_weight, label_names(metric))


def _tag(sample: Sample, name: str) -> str | None:
    return sample.tags.get(name, sample.name if name == "name" else None)


def _pick_event(metric: Metric, column: str, name: str, kind: SampleKind) -> Pick | None:
    if kind == "set":
        return None
    if column in (EVENTS, name):
        return lambda sample: None
    return lambda sample: None if column in sample.tags else NOTHING


def _pick_item(metric: Metric, column: str, name: str, kind: SampleKind) -> Pick | None:
    if kind == "set" and column == name:
        return lambda sample: sample.member
    return lambda sample: NOTHING if (item := _tag(sample, column)) is None else item


def _pick_number(metric: Metric, column: str, name: str, kind: SampleKind) -> Pick | None:
    if kind == "set" or not (column == name or (column == "value" and kind in _MEASURED)):
        return None
    unit = UNITS.get(metric.unit or "")
    if kind == "timer" and unit is not None and unit.dimension == DURATION:
        return lambda sample: convert(sample.value, UNITS["ms"], unit)
    return lambda sample: sample.value


# By what the metric's kind takes from a column.
_PICKS: dict[str | None, Callable[[Metric, str, str, SampleKind], Pick | None]] = {
    None: _pick_event,
    "text": _pick_item,
    "number": _pick_number,
}
