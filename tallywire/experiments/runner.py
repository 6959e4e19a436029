"""From sweeps to rows: list the trials, map them here or on a cluster, and sum up each case."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from statistics import fmean
from typing import Any

from ..core.metrics import method_name
from .cluster import run_on_cluster
from .model import Case, TrialResult, Row, Trial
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
    results = iter(_map(trials, scheduler, on_done))
    return [_row(case, int(each.seed), list(islice(results, each.trials))) for each, case in planned]


def _map(trials: Sequence[Trial], scheduler: Any, on_done: Callable[[float], None]) -> list[TrialResult]:
    if scheduler is not None:
        return run_on_cluster(trials, scheduler, on_done)
    results: list[TrialResult] = []
    for trial in trials:
        results.append(run_trial(trial, lambda share: on_done(len(results) + share)))
    return results


def _row(case: Case, seed: int, results: Sequence[TrialResult]) -> Row:
    scores = [score for result in results for score in result.scores]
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
        trials=len(results),
        seed=seed,
        messages=fmean(result.traffic.messages for result in results),
        words=fmean(result.traffic.words for result in results),
        bytes=fmean(result.traffic.bytes for result in results),
        space=max(result.space for result in results),
        error=max(score.error for score in scores),
        miss_rate=fmean(score.missed for score in scores),
        coverage=fmean(score.covered for score in scores),
        width=fmean(score.width for score in scores),
        skipped=case.skipped,
        trace=tuple(results[0].trace),
        over=case.window.seconds if case.window else None,
        rate=case.window.rate if case.window else None,
    )
