"""A stream is one protocol instance: one metric, one label value and, unless it slides, one time pane."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from .. import limits
from ..errors import UnknownMetric
from ..metrics import Metric, label_names, pane_seconds

#: None without `by`, text for one name, a tuple of text for several, or one of the two overflows.
Label = str | tuple[str, ...] | int | None

OVERFLOW = 0  # the label of elements whose own label was not admitted
UNSURE = 1  # the same, for a site that did not know yet which labels were admitted


class Key(NamedTuple):
    """Names a stream in a numbered report."""

    number: int  # which the coordinator gave to the metric
    label: Label
    pane: int  # 0 without a window


class Traffic(NamedTuple):
    """Both directions of all site links. `messages` and `words` are the paper's measures; `bytes` is every frame."""

    messages: int = 0
    words: int = 0
    bytes: int = 0


def pane_at(metric: Metric, seconds: float) -> int:
    """Panes are counted from the Unix epoch."""
    length = pane_seconds(metric)
    return int(seconds // length) if length else 0


def is_own(label: Label) -> bool:
    """Whether it is a label that someone recorded, and so takes one of the `max_labels` places."""
    return type(label) is str or type(label) is tuple


def is_label(value: Any) -> bool:
    """Whether a value from the wire could be the label of some metric."""
    if value is None or type(value) is int:
        return value in (None, OVERFLOW, UNSURE)
    parts = value if type(value) is tuple else (value,)
    return all(type(part) is str for part in parts) and sum(map(len, parts)) <= limits.LABEL_CHARS


def label_fits(metric: Metric, label: Label) -> bool:
    """Whether a label has one value for each of the metric's names."""
    names = len(label_names(metric))
    if type(label) is tuple:
        return len(label) == names > 1
    if type(label) is str:
        return names == 1
    return (label is None) == (names == 0)


def unknown_metric(name: object, known: Iterable[str]) -> UnknownMetric:
    listed = ", ".join(map(repr, known)) or "none yet"
    return UnknownMetric(f"there is no metric {name!r:.60}; there are {listed:.2000}")
