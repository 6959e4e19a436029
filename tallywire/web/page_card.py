"""One metric of a report as the page's card. Its numbers are worded here, as they are for the terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .. import limits
from ..core.answers.pacing import Steps
from ..outputs import comparison, figures, notes
from ..outputs.comparison import Comparison, Row
from ..outputs.figures import Document, Figure
from ..outputs.numbers import Style
from ..outputs.text import shown
from .page_choices import WHERE, Choices

_TEXT_CHARS = 300
_ROUND_PANES = (1, 2, 3, 5, 10, 15, 30, 60, 120, 360, 1440)  # what the menu offers of a long window
_BARRED = "p99"  # the column that has bars, where there is one


def card(name: str, metric: Document, choices: Choices) -> Steps[dict[str, Any]]:
    tables = {
        "sites": comparison.of_sites(metric, choices.order("sites", name)),
        "labels": comparison.of_labels(metric, choices.order("labels", name)),
    }
    if "quantiles" not in metric and choices.metric is None:
        tables["sites"] = None  # no site can be slow here, so they are left to the metric's own page
    drawn = []
    for title, table in tables.items():
        if table is not None:
            drawn.append((yield from _table(title, name, table, choices)))
    return {
        "name": name,
        "title": shown(name, _TEXT_CHARS),
        "description": metric["description"] and shown(metric["description"], _TEXT_CHARS),
        "period": notes.period(metric),
        "setting": notes.setting_line(metric),
        "is_large": "quantiles" in metric or "by" in metric,
        "figures": [_figure(figure) for figure in figures.figures(metric, metric)],
        "items": _items(metric) if "top" in metric else None,
        "timelines": [_timeline(title, lines) for title, lines in _charted(metric).items()],
        "points": points(metric),
        "tables": drawn,
        "notes": notes.metric_notes(metric),
    }


def points(metric: Document) -> dict[str, Any]:
    """Where each line of the card's charts is now."""
    return {figure.name: _point(figure) for lines in _charted(metric).values() for figure in lines}


def curve(metric: Document, quantiles: Mapping[float, Document | None]) -> dict[str, Any]:
    style = figures.value_style(metric)
    return {
        "points": [{"x": share} | _point(Figure("", bounds, style)) for share, bounds in quantiles.items()],
        "units": _units(style, may_be_logarithmic=True),
    }


def periods(name: str, window: Document, keeps_panes_apart: bool, chosen: str) -> dict[str, Any]:
    """The menu of a metric's whole window."""
    seconds, panes = window["seconds"], window["panes"]
    options = {"": notes.period({"window": window})}
    for last in reversed([count for count in _ROUND_PANES if count < panes]):
        options[f"last:{last}"] = notes.period({"window": {**window, "panes": last}})
    if keeps_panes_apart and window["end"] is not None:
        for age in range(min(panes, limits.PAGE_PANES)):
            start = window["end"] - (age + 1) * seconds
            # The middle of a pane is in it whatever the rounding.
            options[f"at:{start + seconds / 2:.3f}"] = notes.period({"window": {**window, "panes": 1, "start": start}})
    options.setdefault(chosen, shown(chosen))
    return {"name": f"period.{name}", "chosen": chosen, "options": list(options.items())}


def _charted(metric: Document) -> dict[str, list[Figure]]:
    """Without a window the rate is that since the start, and the count says more."""
    amounts = {figure.name: figure for figure in figures.amounts(metric, metric)}
    if "top" in metric and "by" not in metric:  # its card is small, and full with the items
        return {}
    if "distinct" in amounts:
        return {"Distinct items": [amounts["distinct"]]}
    charts = {"Percentiles": list(figures.percentiles(metric, metric))} if "quantiles" in metric else {}
    if "over" in metric:
        return charts | {"Rate": [amounts.get("rate", Figure("rate", None, figures.rate_style(metric)))]}
    return charts | {"Count": [amounts["count"]]}


def _timeline(title: str, lines: Sequence[Figure]) -> dict[str, Any]:
    units = _units(lines[0].style, may_be_logarithmic=len(lines) > 1)
    return {"title": title, "names": [figure.name for figure in lines], "units": units}


def _units(style: Style, *, may_be_logarithmic: bool) -> dict[str, Any]:
    ladder = list(style.ladder.items()) if style.ladder else [(0, "")]
    return {"ladder": ladder, "suffix": "/s" if style.per_second else "", "may_be_logarithmic": may_be_logarithmic}


def _point(figure: Figure) -> dict[str, Any]:
    words = figure.words
    if figure.bounds is None or words is None:
        return {}
    point: dict[str, Any] = {"text": words.value, "range": words.range}
    for name in ("value", "low", "high"):
        number = math.nan if figure.bounds[name] is None else figure.style.in_base(figure.bounds[name])
        point[name] = float(f"{number:.5g}") if abs(number) < 1e308 else None  # finer than a pixel, and short
    return point


def _figure(figure: Figure) -> dict[str, Any]:
    words = figure.words
    if figure.bounds is None or words is None:
        return {"name": figure.name, "text": "–", "range": "", "wide": False}
    return {"name": figure.name, "text": words.value, "range": words.range, "wide": "wide" in figure.bounds}


def _items(metric: Document) -> list[dict[str, Any]]:
    rows = metric["top"]
    longest = max((row["high"] or row["value"] for row in rows), default=1)
    return [
        _figure(item)
        | {
            "text": comparison.brief(item),
            "share": figures.share_of(metric, item),
            "bar": {name: (longest if row[name] is None else row[name]) / longest for name in ("value", "low", "high")},
        }
        for item, row in zip(figures.items(metric, rows, _TEXT_CHARS), rows, strict=True)
    ]


def _table(title: str, metric: str, table: Comparison, choices: Choices) -> Steps[dict[str, Any]]:
    listed = table.rows if choices.shows_all(metric) else table.rows[: limits.PAGE_ROWS]
    barred = table.columns.index(_BARRED) if _BARRED in table.columns else 0
    longest = max((row.cells[barred].number or 0 for row in listed), default=0)
    filters = ["site"] if title == "sites" else [WHERE + head for head in table.heads]
    rows = []
    for row in (*listed, *filter(None, [table.overflow])):
        yield None
        names: list[dict[str, Any]] = [{"text": shown(name, _TEXT_CHARS)} for name in row.names]
        if row is not table.overflow:
            for name, parameter, value in zip(names, filters, row.names, strict=True):
                name["choice"] = parameter, value
        rows.append({"names": names, "cells": list(_cells(row, barred, longest)), "slow": bool(row.slow)})
    return {
        "title": title,
        "heads": [{"name": head, "text": shown(head, _TEXT_CHARS)} for head in table.heads],
        "columns": [{"name": column, "text": column} for column in table.columns],
        "rows": rows,
        "order": table.order._asdict(),
        "order_choice": f"{title}.{metric}",
        "more": _more(title, metric, table, len(listed)),
    }


def _cells(row: Row, barred: int, longest: float) -> Iterator[dict[str, Any]]:
    for place, figure in enumerate(row.cells):
        has_bar = place == barred and longest > 0
        yield {
            "text": comparison.brief(figure),
            "range": figure.words.range if figure.words else "",
            "stands_out": figure.name in row.slow,
            "bar": min(max(figure.number or 0, 0) / longest, 1) if has_bar else None,
        }


def _more(title: str, metric: str, table: Comparison, listed: int) -> dict[str, Any] | None:
    known = len(table.rows)
    if known <= limits.PAGE_ROWS and not table.unlisted:
        return None
    text = f"{listed:,} of {known + table.unlisted:,} {title}"
    if table.unlisted:
        text += f", sorted among the {'busiest' if title == 'labels' else 'first'} {known:,}"
    if listed < known:
        return {"text": text, "action": f"Show {known:,}", "choice": (f"all.{metric}", "1")}
    return {"text": text, "action": "Show fewer", "choice": (f"all.{metric}", None)}
