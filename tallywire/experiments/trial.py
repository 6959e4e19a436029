"""Run one trial: feed a `Simulation` span by span, and stop at evenly spaced times to check its answers.

A span adds a small share to the stream so far, or to its window. Within it the sites take their turns one after
another, which moves no arrival further than the span is long.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.metrics import Metric
from ..core.site.recorder import Recorder
from ..core.wire import Traffic
from ..protocols.batch import Ints
from ..simulation import Simulation
from .problems import PROBLEMS, AnswerPair
from .sweep import Case
from .workload import Elements

_GROWTH = 20  # a span is the stream so far divided by this
_SPAN_ELEMENTS = 2**18  # the most that are in memory at once
_SPAN_WEIGHT = 10**15  # the most that a count takes in one call
_WEIGHED_SITES = 16  # weighing a site's state is slow, so after a span only the busiest are weighed
_ROUNDING = 1e-9  # of n: a sure bound that is met exactly must not fail in the last digit of a float


class Trial(NamedTuple):
    """A trial is one case with one seed. It can be pickled, and gives the same result anywhere."""

    case: Case
    seed: int


class Check(NamedTuple):
    """A check is the tracked and the true answer to one query, after n elements."""

    n: int
    truth: int
    value: float
    low: float
    high: float


class Score(NamedTuple):
    """A score says how well one query was answered. `error` and `width` are shares of the elements it was about."""

    error: float
    missed: bool
    covered: bool
    width: float


class TrialResult(NamedTuple):
    """A trial's result is what it cost, the score of every query, and the first query of each check."""

    traffic: Traffic
    space: int
    scores: list[Score]
    trace: list[Check]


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
            pairs = run.compare(size)
            scores += [_score(pair, size, case.eps) for pair in pairs]
            trace.append(Check(span.stop, pairs[0].exact, *map(float, pairs[0].estimate)))
        if on_progress:
            on_progress(span.stop / case.n)
    return TrialResult(run.simulation.traffic, space, scores, trace)


class _Span(NamedTuple):
    """A span is the arrivals from `start` up to `stop`, which lie in one pane."""

    start: int
    stop: int
    checked: bool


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


class _RunningTrial:
    """A running trial is a simulation, its input and the exact answers, which move forward together."""

    def __init__(self, trial: Trial) -> None:
        metric = trial.case.metric()
        self._case = trial.case
        self._now = 0.0
        self.simulation = Simulation([metric], trial.case.sites, trial.seed, clock=lambda: self._now)
        self._view = self.simulation[metric.name]
        self._workload = trial.case.workload(trial.seed)
        self._pacer = Pacer(self.simulation, metric)
        self._truth = PROBLEMS[trial.case.problem].truth(self._workload.decode)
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
            self._pacer.singly(sites, self._workload.decode(elements))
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


def _score(pair: AnswerPair, n: int, eps: float) -> Score:
    value, low, high = pair.estimate
    slack = _ROUNDING * n
    return Score(
        error=abs(value - pair.exact) / n,
        missed=not pair.least - eps * n - slack <= value <= pair.most + eps * n + slack,
        covered=low - slack <= pair.exact <= high + slack,
        width=(high - low) / n,
    )


# Pacing.


# Pieces in a gap. With m of them, independent reports merge, or a report that sets the next one is late, by 1/(2m).
_PIECES = 24
_FEWER_PIECES = {  # where merging and lateness touch few of the words, or none
    ("dithered", "count"): 4,
    ("dithered", "frequency"): 6,
    ("dithered", "rank"): 6,
    ("randomized", "frequency"): 6,
    ("randomized", "rank"): 6,
    ("deterministic", "frequency"): 12,
    ("deterministic", "rank"): 6,
    ("sampling", "frequency"): 6,
    ("sampling", "rank"): 6,
    ("mirror", "count"): 6,
    ("mirror", "frequency"): 6,
    ("mirror", "rank"): 6,
}
_SMALLEST_BATCH = 3  # below this, single calls are faster
_FIRST_LOOK = 16  # arrivals before a site's gap is first measured; it is measured again with each quarter more


class Pacer:
    """A pacer feeds a simulation at the cost of single arrivals, without paying for a call per element.

    A batch is one atomic arrival: a site merges the reports that fall inside it, and reports late. Both save words
    that the paper's model has to pay. So each site gets pieces that are a small fraction of its own recent gap between
    reports. The gap is measured from the traffic, so no protocol's internals are known here, and a user's own is paced
    alike.
    """

    def __init__(self, simulation: Simulation, metric: Metric) -> None:
        self._simulation = simulation
        self._recorders = [site[metric.name] for site in simulation.sites]
        method = metric.method if isinstance(metric.method, str) else ""
        self._pieces = _FEWER_PIECES.get((method, metric.kind), _PIECES)
        self._gaps = [_ReportGap() for _ in self._recorders]

    def singly(self, sites: Ints, elements: Sequence[Any]) -> None:
        """The paper's model to the letter."""
        recorders = self._recorders
        for site, element in zip(sites.tolist(), elements, strict=True):
            recorders[site].observe(element)

    def paced(self, shares: Ints, elements: Any = None) -> None:
        """Give each site its share. `elements` are grouped by site, and None for a count."""
        simulation = self._simulation
        busy = np.flatnonzero(shares)
        start = 0
        before = simulation.traffic.messages
        for site, stop in zip(busy.tolist(), shares[busy].cumsum().tolist(), strict=True):
            gap = self._gaps[site]
            recorder = self._recorders[site]
            while start < stop:
                size = min(stop - start, _FIRST_LOOK + gap.total // 4)
                piece = int(gap.arrivals / (gap.reports + 1) / self._pieces) or 1
                if elements is None:
                    _count(recorder, size, piece)
                else:
                    _record(recorder, elements[start : start + size], piece)
                after = simulation.traffic.messages
                # A piece counts once at most, or the site that sets off a broadcast would crawl.
                gap.add(size, min(after - before, len(range(0, size, piece))))
                start += size
                before = after


class _ReportGap:
    """A report gap is a site's recent arrivals and reports, whose ratio sizes its pieces. Both fade with age."""

    __slots__ = ("arrivals", "reports", "total")

    def __init__(self) -> None:
        self.total = 0
        self.arrivals = 0.0
        self.reports = 0.0

    def add(self, arrivals: int, reports: int) -> None:
        fade = (self.total / (self.total + arrivals)) ** 2
        self.total += arrivals
        self.arrivals = self.arrivals * fade + arrivals
        self.reports = self.reports * fade + reports


def _count(recorder: Recorder, size: int, piece: int) -> None:
    observe = recorder.observe
    for _ in range(size // piece):
        observe(None, piece)
    if size % piece:
        observe(None, size % piece)


def _record(recorder: Recorder, elements: Any, piece: int) -> None:
    if piece < _SMALLEST_BATCH:
        for element in elements if isinstance(elements, list) else elements.tolist():
            recorder.observe(element)
    else:
        for start in range(0, len(elements), piece):
            recorder.observe_many(elements[start : start + piece])
