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

#: A window whose present pane lasts until the year 2128, so that what was recorded in it does not depend on the date.
_AGES = {"over": 1e10, "panes": 2}
#: For a clock that stands at the start of each turn. The first turn leaves this window.
THREE_TURNS = {"over": 3 * _TURN_SECONDS, "panes": 3}

_SINCE_1 = (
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


def _since_2(window):
    """A function, because the first release cannot build these."""
    routes = {"by": "route", "max_labels": len(_ADMITTED)}
    pairs = {"by": ("route", "item"), "max_labels": 200}  # more streams than there are short slots
    return (
        *(
            kind(f"mirror {kind.kind}{suffix}", 0.1, 0.05, "mirror", column=column, **options)
            for kind, column in _COLUMNS.items()
            for suffix, options in (("", {}), (" split", _SPLIT), (" sliding", window | routes))
        ),
        tw.Distinct("distinct", column="size"),
        tw.Distinct("distinct split", column="size", **_SPLIT),
        tw.Distinct("distinct sliding", column="size", **window, **routes),
        tw.Distinct("exact distinct", method="exact", column="item"),
        tw.Rank("exact rank sliding", method="exact", column="value", **window),
        tw.Count("pairs", 0.1, **pairs),
        tw.Count("pairs sliding", 0.1, **window, **pairs),
        tw.Rank("declared rank", column="value", tail=0.05, precision=0.02, unit="ms", description="A wait.", **window),
        tw.Frequency("declared frequency", column="item", weight="size", **window),
        tw.Count("declared count", 0.1),
    )


def metrics_of(release, window=_AGES):
    return _SINCE_1 + (_since_2(window) if release.wire >= 2 else ())


def declared(release):
    """The metrics that sites `track`."""
    return [metric for metric in metrics_of(release) if metric.name.startswith("declared")]


def configured(release):
    """The metrics that the coordinator is given."""
    return [metric for metric in metrics_of(release) if not metric.name.startswith("declared")]


class Row(NamedTuple):
    at: int
    route: str
    item: str
    value: float
    size: int


class Question(NamedTuple):
    """`scope` is all, last, overflow, or a label."""

    metric: tw.Metric
    scope: str
    operation: str
    arguments: tuple = ()

    def __str__(self):
        return f"{self.metric.name}: {self.scope}: {self.operation}{list(self.arguments)}"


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


def turn_start(turn):
    return _START + turn * _TURN_SECONDS


def element_of(row, metric):
    """A distinct count takes text, which is what a file gives it."""
    element = getattr(row, metric.column or "at")
    return str(element) if metric.kind == "distinct" else element


def label_of(row, metric):
    if isinstance(metric.by, tuple):
        return tuple(getattr(row, name) for name in metric.by)
    return row.route if metric.by else None


def record(site, rows, metrics):
    """One batch for each stream, in the order of their first rows."""
    for metric in metrics:
        batches = defaultdict(list)
        for row in rows:
            pane_start = row.at // _PANE_SECONDS * _PANE_SECONDS if metric.time else None
            batches[label_of(row, metric), pane_start].append(row)
        for (label, at), batch in batches.items():
            elements = [element_of(row, metric) for row in batch]
            weights = [row.size for row in batch] if metric.weight else None
            site[metric.name].observe_many(elements, weights, label=label, at=at)


def _queries(metric):
    if metric.kind == "frequency":
        return [("frequency", ("i1",)), ("frequency", ("i3",))]
    if metric.kind == "rank":
        more = [("quantile", (0.99,)), ("sum", ()), ("mean", ())] if metric.method == "mirror" else []
        return [("rank", (20.25,)), ("quantile", (0.5,)), *more]
    return [("distinct", ())] if metric.kind == "distinct" else []


def _scopes(metric):
    if isinstance(metric.by, tuple):
        return ("all", "a")
    return ("all", "last", "a", "overflow") if metric.by else ("all",)


def questions(metrics):
    return [
        Question(metric, scope, *query)
        for metric in metrics
        for scope in _scopes(metric)
        for query in [("count", ()), *_queries(metric)]
    ]


def ask(source, question):
    view = source[question.metric.name]
    if question.scope == "last":
        view = view.last(1)
    elif question.scope == "overflow":
        view = view.overflow()
    elif question.scope != "all" and isinstance(question.metric.by, tuple):
        view = view.where(route=question.scope)
    elif question.scope != "all":
        view = view.label(question.scope)
    return getattr(view, question.operation)(*question.arguments)


def answers_of(source, metrics):
    return {str(question): tuple(ask(source, question)) for question in questions(metrics)}


def _pane_of(row, metric):
    if metric.time:
        return row.at // _PANE_SECONDS
    return turn_start((row.at - _START) // _TURN_SECONDS) // (metric.over / metric.panes)


def exact_answer(question, rows):
    metric = question.metric
    if metric.time or getattr(metric, "over", None):
        newest = _pane_of(max(rows), metric)
        panes = 1 if question.scope == "last" else metric.panes
        rows = [row for row in rows if _pane_of(row, metric) > newest - panes]
    if question.scope == "overflow":
        rows = [row for row in rows if row.route not in _ADMITTED]
    elif question.scope in _ADMITTED:
        rows = [row for row in rows if row.route == question.scope]
    if question.operation == "quantile":
        return sorted(row.value for row in rows)[math.ceil(question.arguments[0] * len(rows)) - 1]
    if question.operation == "distinct":
        return len({element_of(row, metric) for row in rows})
    if question.operation in ("sum", "mean"):
        return sum(row.value for row in rows) / (len(rows) if question.operation == "mean" else 1)
    if question.operation == "frequency":
        rows = [row for row in rows if row.item == question.arguments[0]]
    elif question.operation == "rank":
        rows = [row for row in rows if row.value < question.arguments[0]]
    return sum(row.size for row in rows) if metric.weight else len(rows)


def misses(source, rows, metrics, *, seeded=True):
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


def changed(answers, recorded, *, bounds):
    """The answers whose value is not the recorded one, or with `bounds`, whose bounds are not."""
    fields = range(3 if bounds else 1)
    return {
        question: (before, answers[question])
        for question, before in recorded.items()
        if not all(math.isclose(answers[question][it], before[it], rel_tol=1e-9, abs_tol=1e-9) for it in fields)
    }
