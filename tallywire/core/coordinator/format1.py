"""How a coordinator serves the sites and query clients of wire format 1, and what they can understand."""

from typing import Any, NamedTuple

from ...errors import PeerError
from ..metrics import Metric, label_names, method_name, pane_seconds, to_dict
from ..wire import Report
from .metrics import MetricRegistry

_KINDS = ("count", "frequency", "rank")
_OPTIONS = (
    *("kind", "name", "eps", "delta", "method", "horizon"),
    *("window", "panes", "time", "by", "max_labels", "column", "weight"),
)


def for_queries(metric: Metric) -> dict[str, Any] | None:
    """The metric as a query client of version 1 is told it, or None. A sliding window looks like panes to it."""
    if metric.kind not in _KINDS or len(label_names(metric)) > 1:
        return None
    options = to_dict(metric) | ({"window": pane_seconds(metric)} if metric.over else {})
    return {name: options[name] for name in _OPTIONS if name in options}


def for_sites(metric: Metric) -> dict[str, Any] | None:
    """The same for a site, which must also have the method's code."""
    return None if method_name(metric) == "mirror" else for_queries(metric)


class FixedMetrics(NamedTuple):
    """The metrics of a site of wire format 1. It cannot follow a change, so it is told the same for all its life.

    It names each by its place in the welcome. `numbers` has the variant that each place stands for.
    """

    numbers: tuple[int, ...]
    sites: int
    metrics: tuple[dict[str, Any], ...]

    @classmethod
    def of(cls, registry: MetricRegistry) -> "FixedMetrics":
        """For a new site. It reads files for every metric that it is told, so few are better."""
        everything = list(registry.by_name.values())
        for chosen in ([tracked for tracked in everything if tracked.configured], everything):
            told = {tracked.primary.number: for_sites(tracked.primary.metric) for tracked in chosen}
            if understood := {number: options for number, options in told.items() if options is not None}:
                return cls(tuple(understood), registry.planned_sites, tuple(understood.values()))
        return cls((), registry.planned_sites, ())

    def is_outdated(self, registry: MetricRegistry) -> bool:
        """Whether the site would go on reporting to a variant that another has replaced."""
        told = zip(self.numbers, self.metrics, strict=True)
        return any(number not in registry.variants and own["name"] in registry.by_name for number, own in told)

    def renumbered(self, report: Report) -> Report:
        """One of the site's reports, with numbers for places."""

        def number(place: int) -> int:
            if not 0 <= place < len(self.numbers):
                raise PeerError(f"unknown metric number {place}")
            return self.numbers[place]

        entries = {key._replace(number=number(key.number)): messages for key, messages in report.entries.items()}
        losses = [loss._replace(number=number(loss.number)) for loss in report.losses]
        return report._replace(entries=entries, losses=losses)
