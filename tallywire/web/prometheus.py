"""`/metrics`. The names of series are fixed, and users' text appears only in label values.

Different answers never share a series: `scope` tells the total and the overflow from a label
of any spelling, `item_type` tells 1 from "1", and text that is cut short ends in its digest.
This reads views and not the report, whose JSON has already merged b"1" with "1".
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from ..actors.coordinator.serve import Coordinator, internals
from ..answers.estimate import Estimate
from ..answers.report import quantile_name
from ..answers.view import View
from ..errors import InvalidValue
from . import limits

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_ITEM_TYPES = {str: "text", int: "integer", bytes: "bytes", tuple: "tuple"}
_NOTHING = Estimate(math.nan, math.nan, math.nan)  # how Prometheus's own summaries spell an empty quantile


def exposition(coordinator: Coordinator, top: int, quantiles: Sequence[float], last: int | None) -> bytes:
    if last is not None and not any(metric.window for metric in coordinator.metrics):
        raise InvalidValue("no metric has a window, so there are no last panes")
    registry = CollectorRegistry()
    registry.register(_Scrape(coordinator, top, quantiles, last))
    return generate_latest(registry)


@dataclass(eq=False)
class _Scrape(Collector):
    coordinator: Coordinator
    top: int
    quantiles: Sequence[float]
    last: int | None

    def collect(self) -> list[Metric]:
        return [*self._answers(), *self._losses(), *self._links()]

    def _answers(self) -> list[Metric]:
        elements = GaugeMetricFamily("tallywire_elements", "How many elements there were, with bounds.")
        items = GaugeMetricFamily("tallywire_top", "How often each of the most frequent items occurred, with bounds.")
        values = GaugeMetricFamily("tallywire_quantile", "The value with share q at or below it, with bounds.")
        shares = {quantile_name(share): share for share in self.quantiles}
        for labels, view in self._scopes():
            _add(elements, labels, view.count())
            if view.metric.kind == "frequency":
                for item, estimate in view.top(self.top):
                    text = _bounded(item if isinstance(item, str) else repr(item))
                    _add(items, labels | {"item": text, "item_type": _ITEM_TYPES[type(item)]}, estimate)
            elif view.metric.kind == "rank":
                for name, share in shares.items():
                    _add(values, labels | {"q": name}, view.quantile(share) or _NOTHING)
        return [elements, items, values]

    def _scopes(self) -> Iterator[tuple[dict[str, str], View]]:
        for metric in self.coordinator.metrics:
            view, name = self.coordinator[metric.name], {"metric": metric.name}
            if metric.window and self.last is not None:
                view = view.last(self.last)
            yield name | {"scope": "all"}, view
            if metric.by:
                # Each pane admits labels of its own, so a window can hold more than max_labels.
                largest = sorted(view.labels(), key=lambda label: -view.label(label).count().value)
                for label in largest[: metric.max_labels]:
                    yield name | {"scope": "label", "label": _bounded(label)}, view.label(label)
                yield name | {"scope": "overflow"}, view.overflow()

    def _losses(self) -> list[Metric]:
        dropped = CounterMetricFamily("tallywire_dropped", "Elements that sites had no room for.", labels=["metric"])
        late = CounterMetricFamily("tallywire_late", "Elements outside the kept panes.", labels=["metric"])
        for metric in self.coordinator.metrics:
            track = internals(self.coordinator).hub.reader.status(metric.name)
            dropped.add_metric([metric.name], track.dropped)
            if metric.window:
                late.add_metric([metric.name], track.late)
        return [dropped, late]

    def _links(self) -> list[Metric]:
        sites = GaugeMetricFamily("tallywire_sites", "Sites by the state of their link.", labels=["state"])
        states, traffic = Counter(self.coordinator.sites.values()), self.coordinator.traffic
        for state in ("connected", "disconnected", "left"):
            sites.add_metric([state], states[state])
        return [
            sites,
            CounterMetricFamily("tallywire_traffic_bytes", "Bytes on all site links, both ways.", traffic.bytes),
            CounterMetricFamily("tallywire_traffic_messages", "Protocol messages, both ways.", traffic.messages),
        ]


def _add(family: Metric, labels: dict[str, str], estimate: Estimate) -> None:
    for bound, number in estimate._asdict().items():
        family.add_sample(family.name, labels | {"bound": bound}, number)


def _bounded(text: str) -> str:
    """The short form is longer than any text that is kept whole, so it cannot equal one."""
    if len(text) <= limits.SERIES_TEXT_CHARS:
        return text
    return f"{text[: limits.SERIES_TEXT_CHARS]}…{hashlib.sha256(text.encode()).hexdigest()[:32]}"
