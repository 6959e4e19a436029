"""Exact answers for `--check`, by plain counting and sorting. No protocol is involved."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .. import limits
from ..metrics import Metric
from ..protocols.batch import Batch
from ..site.recorder import Recorder
from ..wire.keys import pane_at

#: How often each element occurred, by metric, label and pane.
Tallies = dict[tuple[str, str | None, int], Counter[Any]]


class _TallyRecorder(Recorder):
    def __init__(self, metric: Metric, tallies: Tallies) -> None:
        self._metric, self._tallies = metric, tallies

    def _one(self, element: Any, weight: int, label: str | None, at: float | None) -> None:
        self._many(Batch.of(element, weight), label, at)

    def _many(self, batch: Batch, label: str | None, at: float | None) -> None:
        if at is not None and at > time.time() + limits.SKEW_SECONDS:
            return
        tally = self._tallies[self._metric.name, label, pane_at(self._metric, time.time() if at is None else at)]
        if batch.weights is None:
            tally.update(batch.elements())
        else:
            for element, weight in batch:
                tally[element] += weight


class Truth:
    """Stands in for a site."""

    def __init__(self, metrics: Sequence[Metric]) -> None:
        self.tallies: Tallies = defaultdict(Counter)
        self._metrics = {metric.name: metric for metric in metrics}

    def __getitem__(self, name: str) -> Recorder:
        return _TallyRecorder(self._metrics[name], self.tallies)

    def absorb(self, tallies: Tallies) -> None:
        for key, tally in tallies.items():
            self.tallies[key].update(tally)

    def annotate(self, report: dict[str, Any]) -> None:
        """Add `exact` beside every estimate."""
        for name, answers in report["metrics"].items():
            window = answers.get("window")
            first = (
                round(window["end"] / window["seconds"]) - window["panes"]
                if window and window["end"] is not None
                else -math.inf
            )
            total: Counter[Any] = Counter()
            by_label: dict[str | None, Counter[Any]] = defaultdict(Counter)
            for (metric, label, pane), tally in self.tallies.items():
                if metric == name and pane >= first:
                    total.update(tally)
                    by_label[label].update(tally if label is not None else ())
            _annotate(answers, total)
            for label, own in answers.get("labels", {}).items():
                _annotate(own, by_label[label])


def _annotate(answers: dict[str, Any], tally: Counter[Any]) -> None:
    count = answers["count"]["exact"] = tally.total()
    for row in answers.get("top", ()):
        row["exact"] = tally[row["item"]]
    if "quantiles" in answers and count:
        values = sorted(tally)
        upto = np.cumsum([tally[value] for value in values])
        for share, bounds in answers["quantiles"].items():
            if bounds is not None:
                bounds["exact"] = values[upto.searchsorted(math.ceil(Fraction(share) * count))]
