"""What the page draws. Numbers and notes are worded here, so the page and the terminal cannot disagree.

This document belongs to the page and may change in any release; programs use `/api`.
"""

from typing import Any

from ..actors.coordinator.serve import Coordinator
from ..answers.report import QUANTILES, answers_of, metric_report
from ..answers.view import View
from ..errors import InvalidValue
from ..outputs import notes, numbers
from ..outputs.notes import Document
from ..outputs.text import shown
from . import limits

_TOP = 10
_CURVE = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
_TEXT_CHARS = 300
_ALL, _OVERFLOW, _LABEL = "all", "overflow", "label:"


def page_data(coordinator: Coordinator, choices: Any) -> dict[str, Any]:
    """`choices` has `[metric, scope, last]` for each card that the reader has narrowed."""
    shape = ([str, str, int], [str, str, type(None)])
    if type(choices) is not list or any(type(c) is not list or list(map(type, c)) not in shape for c in choices):
        raise InvalidValue("show must be a list of [metric, scope, last]")
    chosen = {name: (scope, last) for name, scope, last in choices}
    report = coordinator.report(_TOP, QUANTILES)
    traffic = report["traffic"]
    sites = sorted(report["sites"].items(), key=lambda site: (site[1] != "disconnected", site[1]))
    return {
        "metrics": [
            _card(coordinator[name], metric, *chosen.get(name, (_ALL, None)))
            for name, metric in report["metrics"].items()
        ],
        "traffic": {
            "sent": {"value": traffic["bytes"], "text": numbers.size(traffic["bytes"])},
            "forwarding": {"value": traffic["forwarding_bytes"], "text": numbers.size(traffic["forwarding_bytes"])},
            "messages": numbers.plural(traffic["messages"], "message"),
        },
        "sites": {
            "summary": notes.sites_line(report),
            "list": [{"name": shown(name, _TEXT_CHARS), "state": state} for name, state in sites[: limits.PAGE_SITES]],
            "more": max(len(sites) - limits.PAGE_SITES, 0),
            "notes": notes.site_notes(report),
        },
    }


def _card(view: View, metric: dict[str, Any], scope: str, last: int | None) -> dict[str, Any]:
    # A choice can outlive its coordinator, whose successor may have no such window or label.
    if last is not None and view.metric.window and 1 <= last <= view.metric.panes:
        narrowed = metric_report(view, _TOP, QUANTILES, last)
        metric, view = metric | narrowed | {"window": metric["window"] | narrowed["window"]}, view.last(last)
    if view.metric.by and scope != _ALL:
        view = view.overflow() if scope == _OVERFLOW else view.label(scope.removeprefix(_LABEL))
    card = {
        "name": view.metric.name,
        "title": shown(view.metric.name, _TEXT_CHARS),
        "kind": metric["kind"],
        "setting": notes.setting_line(metric),
        "notes": notes.metric_notes(metric),
        **_worded(answers_of(view, _TOP, QUANTILES)),
    }
    if metric["kind"] == "rank":
        card["curve"] = _worded(answers_of(view, 0, _CURVE))["quantiles"]
    if "window" in metric:
        window = metric["window"]
        card["window"] = {"text": notes.window_line(window), "spans": _spans(window["seconds"], view.metric.panes)}
    if "by" in metric:
        card |= _labels(metric)
    return card


def _spans(seconds: float, panes: int) -> list[tuple[int, str]]:
    counts = {panes, *(count for count in (1, 2, 3, 5, 10, 15, 30, 60, 120, 360, 1440) if count < panes)}
    return [(count, f"last {numbers.duration(count * seconds)}") for count in sorted(counts, reverse=True)]


def _labels(metric: Document) -> dict[str, Any]:
    largest = notes.largest_labels(metric)
    scopes = [(_LABEL + label, shown(label, _TEXT_CHARS), scope) for label, scope in largest[: limits.PAGE_LABELS]]
    if notes.overflows(metric):
        scopes.append((_OVERFLOW, "(overflow)", metric["overflow"]))
    return {
        "by": shown(metric["by"], _TEXT_CHARS),
        "labels": [
            {"scope": key, "name": name, **_worded(scope, top=1)}
            for key, name, scope in [(_ALL, "(all)", metric), *scopes]
        ],
        "more": max(len(largest) - limits.PAGE_LABELS, 0),
    }


def _worded(scope: Document, top: int = _TOP) -> dict[str, Any]:
    return {
        "count": scope["count"] | {"name": "count", "text": numbers.counts(scope["count"])},
        "top": [
            {name: row[name] for name in ("value", "low", "high")}
            | {"name": shown(row["item"], _TEXT_CHARS), "text": numbers.counts(row)}
            for row in scope.get("top", ())[:top]
        ],
        "quantiles": [
            bounds | {"name": numbers.percentile(float(share)), "share": float(share), "text": numbers.measures(bounds)}
            for share, bounds in scope.get("quantiles", {}).items()
            if bounds
        ],
    }
