"""The metrics and rows behind every sample, the questions asked about them, and their exact answers."""

import math
import random
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import tallywire as tw

METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact")
SITES = ("north", "south")
TURNS = 4

_ROWS_A_TURN = 1200
_START = 1_700_000_000
_TURN_SECONDS = 60
_PANE_SECONDS = 100  # so four turns reach into three panes, of which two are kept
_ADMITTED = ("a", "b")  # every pane sees these routes first
_COLUMNS = {tw.Count: None, tw.Frequency: "item", tw.Rank: "value"}
_SPLIT = {"window": _PANE_SECONDS, "panes": 2, "time": "at", "by": "route", "max_labels": len(_ADMITTED)}

METRICS = (
    *(
        kind(f"{method} {kind.kind}{suffix}", 0.1, 0.05, method, column=column, **options)
        for method in METHODS
        for kind, column in _COLUMNS.items()
        for suffix, options in (("", {}), (" split", _SPLIT))
    ),
    tw.Rank("fine rank", 0.03, column="value"),
    tw.Count("median count", 0.2, 0.1, "randomized", horizon=10**5),
    tw.Frequency("weighted frequency", 0.05, column="item", weight="size"),
    tw.Rank("arrival rank", 0.1, window=1e10, column="value"),  # its first pane ends in the year 2286
)


class Row(NamedTuple):
    at: int
    route: str
    item: str
    value: float
    size: int


class Question(NamedTuple):
    """`scope` is all, last, overflow, or a label."""

    metric: str
    scope: str
    operation: str
    arguments: tuple = ()

    def __str__(self):
        return f"{self.metric}: {self.scope}: {self.operation}{list(self.arguments)}"


@cache
def rows_of(site, turn):
    """Only `random()` is used, because Python promises to keep its sequence."""
    draw = random.Random(f"{site} {turn}").random
    rows = []
    for number in range(_ROWS_A_TURN):
        route = "abaabcad"[number % 8]
        at = _START + turn * _TURN_SECONDS + number * _TURN_SECONDS // _ROWS_A_TURN
        item = f"i{min(int(1 / (1 - draw())), 40)}"
        value = round(-40 * math.log(1 - draw()) + 10 * turn) / 2
        rows.append(Row(at, route, item, value, 1 + int(draw() * 500)))
    return tuple(rows)


def rows_until(turns, sites=SITES):
    return [row for turn in range(turns) for site in sites for row in rows_of(site, turn)]


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [Row._fields, *rows])


def record(site, rows, metrics=METRICS):
    """One batch for each stream, in the order of their first rows."""
    for metric in metrics:
        batches = defaultdict(list)
        for row in rows:
            label = row.route if metric.by else None
            pane_start = row.at // _PANE_SECONDS * _PANE_SECONDS if metric.time else None
            batches[label, pane_start].append(row)
        for (label, at), batch in batches.items():
            elements = [getattr(row, metric.column or "at") for row in batch]
            weights = [row.size for row in batch] if metric.weight else None
            site[metric.name].observe_many(elements, weights, label=label, at=at)


def questions(metrics=METRICS):
    asked = {
        "count": [("count", ())],
        "frequency": [("count", ()), ("frequency", ("i1",)), ("frequency", ("i3",))],
        "rank": [("count", ()), ("rank", (20.25,)), ("quantile", (0.5,))],
    }
    return [
        Question(metric.name, scope, *query)
        for metric in metrics
        for scope in (("all", "last", "a", "overflow") if metric.by else ("all",))
        for query in asked[metric.kind]
    ]


def ask(source, question):
    view = source[question.metric]
    if question.scope == "last":
        view = view.last(1)
    elif question.scope == "overflow":
        view = view.overflow()
    elif question.scope != "all":
        view = view.label(question.scope)
    return getattr(view, question.operation)(*question.arguments)


def answers_of(source, metrics=METRICS):
    return {str(question): tuple(ask(source, question)) for question in questions(metrics)}


def exact_answer(question, rows):
    metric = next(metric for metric in METRICS if metric.name == question.metric)
    if metric.time:
        newest = max(row.at for row in rows) // _PANE_SECONDS
        panes = 1 if question.scope == "last" else metric.panes
        rows = [row for row in rows if row.at // _PANE_SECONDS > newest - panes]
    if question.scope == "overflow":
        rows = [row for row in rows if row.route not in _ADMITTED]
    elif question.scope in _ADMITTED:
        rows = [row for row in rows if row.route == question.scope]
    if question.operation == "quantile":
        return sorted(row.value for row in rows)[math.ceil(question.arguments[0] * len(rows)) - 1]
    if question.operation == "frequency":
        rows = [row for row in rows if row.item == question.arguments[0]]
    elif question.operation == "rank":
        rows = [row for row in rows if row.value < question.arguments[0]]
    return sum(row.size for row in rows) if metric.weight else len(rows)


def misses(source, rows, metrics=METRICS, *, seeded=True):
    """The answers whose bounds lack the truth.

    A run that cannot be seeded would miss now and then, as delta allows. So there the bounds are stretched by their
    own width on each side, which leaves those of the exact method as tight as they were.
    """
    found = {}
    for question in questions(metrics):
        _, low, high = estimate = ask(source, question)
        slack = 0 if seeded else high - low
        truth = exact_answer(question, rows)
        if not low - slack <= truth <= high + slack:
            found[str(question)] = (truth, estimate)
    return found


def changed_values(answers, recorded):
    return {
        question: (before[0], answers[question][0])
        for question, before in recorded.items()
        if not math.isclose(answers[question][0], before[0], rel_tol=1e-9, abs_tol=1e-9)
    }
