"""All answers as one JSON-ready document. docs/cli.md describes it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgpack

from ..metrics import method_name, pane_seconds
from .estimate import Estimate
from .view import View

QUANTILES = (0.5, 0.9, 0.99)


def bounds(estimate: Estimate) -> dict[str, Any]:
    """A bound that is not finite, which only a custom protocol gives, becomes null."""
    found = {name: value if math.isfinite(value) else None for name, value in estimate._asdict().items()}
    return found | {"wide": True} if estimate.wide else found


def json_item(item: Any) -> Any:
    if isinstance(item, tuple):
        return [json_item(part) for part in item]
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else item


def item_rows(estimates: Sequence[tuple[Any, Estimate]]) -> list[dict[str, Any]]:
    """JSON has no bytes, so such an item is marked, to keep it apart from text that is spelt the same."""
    return [
        {"item": json_item(item), **bounds(estimate), **({"bytes": True} if isinstance(item, bytes) else {})}
        for item, estimate in estimates
    ]


def quantile_name(share: float) -> str:
    return f"{share:.12g}"


def answers_of(view: View, top: int, quantiles: Sequence[float]) -> dict[str, Any]:
    found: dict[str, Any] = {"count": bounds(view.count())}
    if view.metric.kind == "frequency":
        found["top"] = item_rows(view.top(top))
    elif view.metric.kind == "rank":
        estimates = {quantile_name(share): view.quantile(share) for share in quantiles}
        found["quantiles"] = {name: estimate and bounds(estimate) for name, estimate in estimates.items()}
    return found


def metric_report(view: View, top: int, quantiles: Sequence[float], last: int | None) -> dict[str, Any]:
    metric = view.metric
    found = {"kind": metric.kind, "method": method_name(metric), "eps": metric.eps, "delta": metric.delta}
    if metric.window:
        view = view if last is None else view.last(last)
        found["window"] = {"seconds": pane_seconds(metric), "panes": last or metric.panes, "time": metric.time}
    found |= answers_of(view, top, quantiles)
    if metric.by:
        found["by"] = metric.by
        found["labels"] = {label: answers_of(view.label(label), top, quantiles) for label in view.labels()}
        found["overflow"] = answers_of(view.overflow(), top, quantiles)
    return found


def forwarding_bytes(metrics: Mapping[str, dict[str, Any]]) -> int:
    """Roughly what the elements in a report would take as msgpack: each like the top items or the quantiles."""
    total = 0.0
    for metric in metrics.values():
        size = 0.0
        if values := [found["value"] for found in metric.get("quantiles", {}).values() if found]:
            size = min(len(msgpack.packb(int(v) if v.is_integer() and abs(v) < 2**32 else v)) for v in values)
        if weight := sum(row["value"] for row in metric.get("top", ())):
            size = sum(len(msgpack.packb(row["item"])) * row["value"] for row in metric["top"]) / weight
        total += size * metric["count"]["value"]
    return round(total)
