"""Exact answers for `--check`, by plain counting and sorting. No protocol is involved."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..core.answers.documents import label_key
from ..core.metrics import Metric, kind_of
from ..core.metrics.metric import PlainLabel, pane_at

# How often each element occurred.
_Tally = Counter[Any]


class _Cell(NamedTuple):
    """A cell is one label in one pane."""

    label: PlainLabel | None
    pane: int


class _MetricTallies:
    """The exact counts of one metric's elements, by cell. They stand in for a recorder."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.cells: dict[_Cell, _Tally] = defaultdict(Counter)

    def observe_many(self, values: Any, weights: Any, label: PlainLabel | None, at: float | None) -> None:
        now = time.time()
        if at is not None and at > now + limits.SKEW_SECONDS:
            return
        tally = self.cells[_Cell(label, pane_at(self.metric, now if at is None else at))]
        elements = values.tolist() if isinstance(values, np.ndarray) else values
        if kind_of(self.metric).column is None:
            tally[None] += len(elements) if weights is None else sum(weights.tolist())
        elif weights is None:
            tally.update(elements)
        else:
            for element, weight in zip(elements, weights.tolist(), strict=True):
                tally[element] += weight

    def annotate(self, answers: dict[str, Any]) -> None:
        window = answers.get("window")
        first_pane = -math.inf
        if window and window["end"] is not None:
            first_pane = round(window["end"] / window["seconds"]) - window["panes"]
        total: _Tally = Counter()
        by_label: dict[Any, _Tally] = {label: Counter() for label in answers.get("labels", ())}
        for cell, tally in self.cells.items():
            if cell.pane >= first_pane:
                total.update(tally)
                if cell.label is not None and (key := label_key(cell.label)) in by_label:
                    by_label[key].update(tally)
        _annotate(answers, total)
        for label, tally in by_label.items():
            _annotate(answers["labels"][label], tally)


class ExactAnswers:
    """The exact answers for all metrics. They stand in for a site, and keep every element."""

    def __init__(self, metrics: Sequence[Metric]) -> None:
        self._tallies = {metric.name: _MetricTallies(metric) for metric in metrics}

    def __getitem__(self, name: str) -> _MetricTallies:
        return self._tallies[name]

    def kept_labels(self, name: str, at: float | None = None) -> None:
        """There is always room for another label."""

    def absorb(self, other: "ExactAnswers") -> None:
        for name, tallies in self._tallies.items():
            for cell, tally in other[name].cells.items():
                tallies.cells[cell].update(tally)

    def annotate(self, report: dict[str, Any]) -> None:
        """Add `exact` beside every estimate."""
        for name, tallies in self._tallies.items():
            tallies.annotate(report["metrics"][name])


def _annotate(answers: dict[str, Any], tally: _Tally) -> None:
    count = tally.total()
    answers["count"]["exact"] = count
    for row in answers.get("top", ()):
        row["exact"] = tally[row["item"]]
    if answers.get("distinct"):
        answers["distinct"]["exact"] = len(+tally)
    if answers.get("sum"):
        answers["sum"]["exact"] = math.fsum(value * weight for value, weight in tally.items())
        if answers.get("mean") and count:
            answers["mean"]["exact"] = answers["sum"]["exact"] / count
    if "quantiles" in answers and count:
        values = sorted(+tally)
        up_to = np.cumsum([tally[value] for value in values])
        for share, bounds in answers["quantiles"].items():
            if bounds is not None:
                bounds["exact"] = values[up_to.searchsorted(math.ceil(Fraction(share) * count))]
