"""From sweeps to rows: list the trials, map them here or on a cluster, and sum up each case."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from statistics import fmean
from typing import Any

from ..metrics import method_name
from .cluster import run_on_cluster
from .model import Case, Outcome, Row, Trial
from .sweep import Sweep, cases
from .trial import run_trial

Progress = Callable[[float, int], None]

_ROUNDING = 1e-9  # of n: a sure bound that is met exactly must not fail in the last digit of a float


def run(sweep: Sweep | Iterable[Sweep], *, progress: Progress | None = None, scheduler: Any = None) -> list[Row]:
    """One row for each case of one sweep or of several.

    `progress(done, total)` is told of trials, and of parts of one. `scheduler` is the address of a Dask scheduler
    or a `distributed.Client`; the rows are the same with it as without.
    """
    planned = [(each, case) for each in ([sweep] if isinstance(sweep, Sweep) else sweep) for case in cases(each)]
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
    checks = [check for outcome in outcomes for queries in outcome.checks for check in queries]
    errors = [abs(check.value - check.truth) / check.n for check in checks]
    outside = [max(check.low - check.truth, check.truth - check.high) / check.n for check in checks]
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
        messages=fmean(outcome.messages for outcome in outcomes),
        words=fmean(outcome.words for outcome in outcomes),
        bytes=fmean(outcome.bytes for outcome in outcomes),
        space=max(outcome.space for outcome in outcomes),
        error=max(errors),
        miss_rate=fmean(not error <= case.eps + _ROUNDING for error in errors),
        coverage=fmean(distance <= _ROUNDING for distance in outside),
        width=fmean((check.high - check.low) / check.n for check in checks),
        skipped=case.skipped,
        trace=tuple(queries[0] for queries in outcomes[0].checks),
    )
