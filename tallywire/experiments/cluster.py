"""Run trials on a Dask cluster. A trial carries its seed, so it does not matter which worker takes it, or how often."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from .._cluster import import_distributed, open_cluster
from .model import TrialResult, Trial
from .trial import run_trial


def run_on_cluster(trials: Sequence[Trial], scheduler: Any, on_done: Callable[[float], None]) -> list[TrialResult]:
    """`scheduler` is an address, or a `distributed.Client`, which stays open."""
    dask = import_distributed()
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, dask.Client):
            client = stack.enter_context(open_cluster(scheduler))
        # In a closure, a trial is opaque to Dask, which would take a tuple apart.
        futures = [client.submit(_task(trial), pure=False) for trial in trials]
        stack.callback(client.cancel, futures)
        for done, future in enumerate(dask.as_completed(futures, loop=client.loop), 1):
            future.result()  # the first failure ends the sweep
            on_done(done)
        return [future.result() for future in futures]


def _task(trial: Trial) -> Callable[[], TrialResult]:
    def tallywire_trial() -> TrialResult:
        return run_trial(trial)

    return tallywire_trial
