"""Totals that never fall. Prometheus takes any fall for a restart, and would add the whole total to a rate."""

from collections.abc import Mapping
from typing import NamedTuple

from ..core.coordinator.reader import Reader
from ..core.metrics import Metric
from ..core.wire import Label
from ..protocols.replicated import Totals


class _Served(NamedTuple):
    """What the last scrape of a metric was given."""

    definitions: int  # changes when the metric is reset, and when a variant of it comes or goes
    totals: Mapping[Label, Totals]


class Counters:
    """An estimate may be corrected downwards. Its counter then waits until the estimate has caught up."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._served: dict[str, _Served] = {}

    def of(self, metric: Metric, *, has_negatives: bool) -> Mapping[Label, Totals] | None:
        """By label, or None if the metric has no totals. With negative values, a sum that falls is the truth."""
        totals = self._reader.totals(metric.name)
        if totals is None:
            return None
        definitions, _, _ = self._reader.stamp(metric.name)
        last = self._served.get(metric.name, _Served(definitions, {}))
        # A sliding window also starts a label afresh, after a long silence.
        may_restart = definitions != last.definitions or bool(metric.over)
        held = {}
        for label, now in totals.items():
            before = last.totals.get(label)
            if before is None or (may_restart and now.elements < before.elements / 2):
                held[label] = now
            else:
                keeps_sum = now.sum < before.sum and not has_negatives
                held[label] = Totals(max(now.elements, before.elements), before.sum if keeps_sum else now.sum)
        self._served[metric.name] = _Served(definitions, held)
        return held

    def forget_removed(self) -> None:
        for name in self._served.keys() - {metric.name for metric in self._reader.metrics()}:
            del self._served[name]
