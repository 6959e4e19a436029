"""Run one trial: feed a `Simulation` span by span, and stop at evenly spaced times to check its answers.

A span adds a small share to the stream so far. Within it the sites take their turns one after another, which moves
no arrival further than the span is long.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..protocols.batch import Ints
from ..simulation import Simulation
from .feeder import Feeder
from .model import Case, Check, Outcome, Trial
from .truth import CountTruth, FrequencyTruth, RankTruth, Truth
from .workload import Workload

_GROWTH = 20  # a span is the stream so far divided by this
_SPAN_ELEMENTS = 2**18  # the most that are in memory at once
_SPAN_WEIGHT = 10**15  # the most that a count takes in one call
_WEIGHED_SITES = 16  # weighing a site's state is slow, so after a span only the busiest are weighed


def run_trial(trial: Trial, on_progress: Callable[[float], None] | None = None) -> Outcome:
    case, metric = trial.case, trial.case.metric()
    simulation = Simulation([metric], case.sites, trial.seed)
    workload, feeder = Workload(case, trial.seed), Feeder(simulation, metric)
    truths = {"count": CountTruth(), "frequency": FrequencyTruth(workload.spell), "rank": RankTruth()}
    truth, view = truths[case.problem], simulation[metric.name]
    space, checks = 0, []
    for start, stop, due in _spans(case):
        shares = _feed(case, workload, feeder, truth, start, stop)
        busiest = np.argsort(-shares, kind="stable")[: None if stop == case.n else _WEIGHED_SITES]
        space = max(space, *(simulation.sites[site].space for site in busiest.tolist()))
        if due:
            checks.append([Check(stop, exact, *map(float, answer)) for exact, answer in truth.compare(view, stop)])
        if on_progress:
            on_progress(stop / case.n)
    traffic = simulation.traffic
    return Outcome(traffic.messages, traffic.words, traffic.bytes, space, checks)


def _spans(case: Case) -> Iterator[tuple[int, int, bool]]:
    """Each span's start and stop, and whether a check follows it."""
    weights_only = case.problem == "count" and not (case.one_at_a_time or case.recording)
    longest = _SPAN_WEIGHT if weights_only else _SPAN_ELEMENTS
    start = 0
    for check in range(1, case.checks + 1):
        due = case.n * check // case.checks
        while start < due:
            stop = min(due, start + min(1 + start // _GROWTH, longest))
            yield start, stop, stop == due
            start = stop


def _feed(case: Case, workload: Workload, feeder: Feeder, truth: Truth, start: int, stop: int) -> Ints:
    if case.problem == "count" and not case.one_at_a_time:
        shares = workload.shares(start, stop)
        feeder.paced(shares)
        return shares
    sites, elements = workload.take(start, stop)
    truth.add(elements)
    shares = np.bincount(sites, minlength=case.sites)
    if case.one_at_a_time:
        feeder.singly(sites, workload.spell(elements))
    else:
        narrow = sites.astype(np.min_scalar_type(case.sites))  # numpy sorts short integers in linear time
        grouped = elements[narrow.argsort(kind="stable")]
        feeder.paced(shares, grouped if case.problem == "rank" else workload.spell(grouped))
    return shares
