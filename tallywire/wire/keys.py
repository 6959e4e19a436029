"""A stream is one protocol instance: one metric, one label value and one time pane."""

from collections.abc import Iterable
from typing import NamedTuple

from ..errors import UnknownMetric
from ..metrics import Metric, pane_seconds

#: (index of the metric, label, pane). Without `by` the label is None, and without a window the pane is 0.
Key = tuple[int, str | int | None, int]

OVERFLOW = 0  # the label of elements whose own label was not admitted
UNSURE = 1  # the same, for a site that did not know yet which labels were admitted


class Traffic(NamedTuple):
    """Both directions of all site links. `messages` and `words` are the paper's measures; `bytes` is every frame."""

    messages: int = 0
    words: int = 0
    bytes: int = 0


def pane_at(metric: Metric, seconds: float) -> int:
    """Panes are counted from the Unix epoch."""
    return int(seconds // pane_seconds(metric)) if metric.window else 0


def unknown_metric(name: object, known: Iterable[str]) -> UnknownMetric:
    return UnknownMetric(f"there is no metric {name!r:.60}; there are {', '.join(map(repr, known))}")
