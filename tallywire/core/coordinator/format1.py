"""What peers of wire format 1 can understand of today's metrics."""

from typing import Any

from ..metrics import Metric, label_names, method_name, pane_seconds, to_dict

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
