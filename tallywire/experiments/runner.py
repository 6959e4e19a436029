"""From sweeps to rows: list the trials, map them here or on a cluster, and sum up each case."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from statistics import fmean
from typing import Any

from ..core.metrics import method_name
from .cluster import run_on_cluster
from .model import Case, Outcome, Row, Trial
from .sweep import Sweep, cases
from .trial import run_trial

Progress = Callable[[float, int], None]


def run(sweep: Sweep | Iterable[Sweep], *, progress: Progress | None = None, scheduler: Any = None) -> list[Row]:
    """One row for each case of one sweep or of several.

    `progress(done, total)` is told of trials, and of parts of one. `scheduler` is the address of a Dask scheduler
    or a `distributed.Client`; the rows are the same with it as without.
    """
    sweeps = [sweep] if isinstance(sweep, Sweep) else sweep
    planned = [(each, case) for each in sweeps for case in cases(each)]
    trials = [Trial(case, int(each.seed) + number) for each, case in planned for number in range(each.trials)]

    def on_done(done: float) -> None:
        if progress:
            progress(done, len(trials))

    on_done(0)
    outcomes = iter(_map(trials, scheduler, on_done))
    return [_row(case, int(each.seed), list(islice(outcomes, each.trials))) for each, case in planned]


def _map(trials: Sequence[Trial], scheduler: Any, on_done: Callable[[float], None]) -> list[Outcome]:
    if scheduler is not None:
        return run_on_cluster(trials, scheduler, on_done)
    outcomes: list[Outcome] = []
    for trial in trials:
        outcomes.append(run_trial(trial, lambda share: on_done(len(outcomes) + share)))
    return outcomes


def _row(case: Case, seed: int, outcomes: Sequence[Outcome]) -> Row:
    scores = [score for outcome in outcomes for score in outcome.scores]
    return Row(
        problem=case.problem,
        method=method_name(case.metric()),
        arrivals=case.arrivals,
        elements=case.elements,
        sites=case.sites,
        eps=case.eps,
        delta=case.delta,
        horizon=case.horizon,
        n=case.n,
        trials=len(outcomes),
        seed=seed,
        messages=fmean(outcome.traffic.messages for outcome in outcomes),
        words=fmean(outcome.traffic.words for outcome in outcomes),
        bytes=fmean(outcome.traffic.bytes for outcome in outcomes),
        space=max(outcome.space for outcome in outcomes),
        error=max(score.error for score in scores),
        miss_rate=fmean(score.missed for score in scores),
        coverage=fmean(score.covered for score in scores),
        width=fmean(score.width for score in scores),
        skipped=case.skipped,
        trace=tuple(outcomes[0].trace),
        over=case.window.seconds if case.window else None,
        rate=case.window.rate if case.window else None,
    )
