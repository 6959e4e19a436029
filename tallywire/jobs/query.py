"""`tallywire query`: a report, narrowed and extended as the flags ask."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..answers.report import answers_of, bounds, item_rows, quantile_name
from ..client.remote import Remote
from ..errors import InvalidValue


@dataclass(frozen=True)
class Questions:
    metrics: Sequence[str]
    top: int
    quantiles: Sequence[float]
    last: int | None
    label: str | None
    items: Sequence[str]
    heavy_hitters: Sequence[float]
    ranks: Sequence[float]


def ask(remote: Remote, asked: Questions) -> dict[str, Any]:
    views = [remote[name] for name in asked.metrics or [metric.name for metric in remote.metrics]]
    if asked.label is not None:
        views = [view.label(asked.label) for view in views if asked.metrics or view.metric.by]
        if not views:
            raise InvalidValue("--label needs a metric that is tracked with --by")
    kinds = {view.metric.kind for view in views}
    if (asked.items or asked.heavy_hitters) and "frequency" not in kinds:
        raise InvalidValue("--item and --heavy-hitters need a metric that is tracked with --top")
    if asked.ranks and "rank" not in kinds:
        raise InvalidValue("--rank needs a metric that is tracked with --quantiles")
    report = remote.report(asked.top, asked.quantiles, asked.last)
    report["metrics"] = {view.metric.name: report["metrics"][view.metric.name] for view in views}
    for view in views:
        found = report["metrics"][view.metric.name]
        if asked.last is not None and view.metric.window:
            view = view.last(asked.last)
        if asked.label is not None:
            del found["labels"], found["overflow"]
            found |= answers_of(view, asked.top, asked.quantiles) | {"label": asked.label}
        if view.metric.kind == "frequency" and asked.items:
            found["frequencies"] = item_rows([(item, view.frequency(item)) for item in asked.items])
        if view.metric.kind == "frequency" and asked.heavy_hitters:
            found["heavy_hitters"] = {quantile_name(s): item_rows(view.heavy_hitters(s)) for s in asked.heavy_hitters}
        if view.metric.kind == "rank" and asked.ranks:
            found["ranks"] = {quantile_name(value): bounds(view.rank(value)) for value in asked.ranks}
    return report
