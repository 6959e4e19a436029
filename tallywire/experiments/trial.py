"""Run one trial: feed a `Simulation` span by span, and stop at evenly spaced times to check its answers.

A span adds a small share to the stream so far, or to its window. Within it the sites take their turns one after
another, which moves no arrival further than the span is long.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..protocols.batch import Ints
from ..simulation import Simulation
from .elements import Elements
from .model import Case, Check, TrialResult, Score, Trial
from .pacing import Pacer
from .problems import PROBLEMS
from .truth import AnswerPair
from .workload import Workload

_GROWTH = 20  # a span is the stream so far divided by this
_SPAN_ELEMENTS = 2**18  # the most that are in memory at once
_SPAN_WEIGHT = 10**15  # the most that a count takes in one call
_WEIGHED_SITES = 16  # weighing a site's state is slow, so after a span only the busiest are weighed
_ROUNDING = 1e-9  # of n: a sure bound that is met exactly must not fail in the last digit of a float


class _Span(NamedTuple):
    """The arrivals from `start` up to `stop`, which lie in one pane."""

    start: int
    stop: int
    checked: bool


class _RunningTrial:
    """A simulation, its input and the exact answers, moving forward together."""

    def __init__(self, trial: Trial) -> None:
        metric = trial.case.metric()
        self._case = trial.case
        self._now = 0.0
        self.simulation = Simulation([metric], trial.case.sites, trial.seed, clock=lambda: self._now)
        self._view = self.simulation[metric.name]
        self._workload = Workload(trial.case, trial.seed)
        self._pacer = Pacer(self.simulation, metric)
        self._truth = PROBLEMS[trial.case.problem].truth(self._workload.spell)
        self._in_window: deque[tuple[_Span, Elements]] = deque()

    def feed(self, span: _Span) -> Ints:
        """Return the number of arrivals at each site."""
        case = self._case
        if case.window:
            self._now = case.window.time_at(span.start)
        if case.by_weight:
            shares = self._workload.shares(span.start, span.stop)
            self._pacer.paced(shares)
            return shares
        sites, elements = self._workload.take(span.start, span.stop)
        self._note(span, elements)
        shares = np.bincount(sites, minlength=case.sites)
        if case.one_at_a_time:
            self._pacer.singly(sites, self._workload.spell(elements))
        else:
            narrow = sites.astype(np.min_scalar_type(case.sites))  # numpy sorts short integers in linear time
            self._pacer.paced(shares, self._workload.batch(elements[narrow.argsort(kind="stable")]))
        return shares

    def compare(self, n: int) -> list[AnswerPair]:
        return self._truth.compare(self._view, n)

    def _note(self, span: _Span, elements: Elements) -> None:
        self._truth.add(elements)
        if self._case.window:
            self._in_window.append((span, elements))
            while self._in_window[0][0].start < span.stop - self._case.size_after(span.stop):
                self._truth.expire(self._in_window.popleft()[1])


def run_trial(trial: Trial, on_progress: Callable[[float], None] | None = None) -> TrialResult:
    case = trial.case
    run = _RunningTrial(trial)
    space = 0
    scores = []
    trace = []
    for span in _spans(case):
        shares = run.feed(span)
        busiest = np.argsort(-shares, kind="stable")[: None if span.stop == case.n else _WEIGHED_SITES]
        space = max(space, *(run.simulation.sites[site].space for site in busiest.tolist()))
        if span.checked:
            size = case.size_after(span.stop)
            comparisons = run.compare(size)
            scores += [_score(comparison, size, case.eps) for comparison in comparisons]
            trace.append(Check(span.stop, comparisons[0].exact, *map(float, comparisons[0].estimate)))
        if on_progress:
            on_progress(span.stop / case.n)
    return TrialResult(run.simulation.traffic, space, scores, trace)


def _spans(case: Case) -> Iterator[_Span]:
    longest = _SPAN_WEIGHT if case.by_weight and not case.file else _SPAN_ELEMENTS
    start = 0
    for check in range(1, case.checks + 1):
        due = case.n * check // case.checks
        while start < due:
            stop = min(due, start + min(1 + case.size_after(start) // _GROWTH, longest))
            if case.window:
                stop = min(stop, case.window.pane_end(start))
            yield _Span(start, stop, checked=stop == due)
            start = stop


def _score(comparison: AnswerPair, n: int, eps: float) -> Score:
    value, low, high = comparison.estimate
    slack = _ROUNDING * n
    return Score(
        error=abs(value - comparison.exact) / n,
        missed=not comparison.least - eps * n - slack <= value <= comparison.most + eps * n + slack,
        covered=low - slack <= comparison.exact <= high + slack,
        width=(high - low) / n,
    )
