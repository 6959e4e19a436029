"""Run trials on a Dask cluster. A trial carries its seed, so it does not matter which worker takes it, or how often."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from ..errors import ConfigError, LinkError
from ..limits import CONNECT_SECONDS
from .model import Outcome, Trial
from .trial import run_trial


def run_on_cluster(trials: Sequence[Trial], scheduler: Any, on_done: Callable[[float], None]) -> list[Outcome]:
    """`scheduler` is an address, or a `distributed.Client`, which stays open."""
    try:
        import distributed
    except ImportError:
        raise ConfigError("a scheduler needs Dask: pip install 'tallywire[dask]'") from None
    dask: Any = distributed  # it is only partly typed
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, dask.Client):
            client = stack.enter_context(_connect(dask, scheduler))
        # In a closure, a trial is opaque to Dask, which would take a tuple apart.
        futures = [client.submit(_task(trial), pure=False) for trial in trials]
        stack.callback(client.cancel, futures)
        for done, future in enumerate(dask.as_completed(futures, loop=client.loop), 1):
            future.result()  # the first failure ends the sweep
            on_done(done)
        return [future.result() for future in futures]


def _connect(dask: Any, address: Any) -> Any:
    if not isinstance(address, str) or not address:  # without one, Dask would start a cluster of its own
        raise ConfigError(f"a scheduler is an address or a distributed.Client, not {address!r:.60}")
    try:
        return dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinkError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None


def _task(trial: Trial) -> Callable[[], Outcome]:
    def tallywire_trial() -> Outcome:
        return run_trial(trial)

    return tallywire_trial
