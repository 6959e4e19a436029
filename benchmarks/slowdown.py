"""How long after a share of new requests turns slow a five-minute percentile shows it, on the simulated clock.

Most of that time is the window's own: its exact percentile moves only once enough of the window is slow. The onsets
fall at different points of a pane, since the window holds between four and five minutes.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

import tallywire as tw

from .harness import Floats, finish, table, verdict
from .ways import timers
from .ways.outcome import TICK
from .ways.tracked import Network, ticks
from .workloads import SLOW_SECONDS, Workload, turning_slow

SLOW_SHARES = (0.013, 0.1)
QUANTILES = (0.99, 0.999)
ONSETS = (305, 320, 335, 350)
THRESHOLD = SLOW_SECONDS / 2
PERIOD = 10
MOST_MULTIPLE = 1.2  # of the exact answer's delay that our lower bound may take, on average. It must never be earlier


def delay(workload: Workload, quantile: float, known_at: Sequence[Floats]) -> float:
    """Seconds from the onset until the quantile passes the threshold, for one who learns each event at these times."""
    now = np.arange(workload.onset, workload.seconds, TICK)
    starts = workload.window_start(now)
    slow, total = np.zeros((2, len(now)))
    for events, known in zip(workload.played, known_at, strict=True):
        first, last = events.times.searchsorted(starts), known.searchsorted(now, "right")
        slow_before = np.concatenate([[0], np.cumsum(events.values > THRESHOLD)])
        slow += slow_before[last] - slow_before[first]
        total += last - first
    shown = total - slow < quantile * total
    return float(shown.argmax() * TICK) if shown.any() else math.inf


def our_delays(workload: Workload) -> dict[tuple[float, str], float]:
    """The same for the `value` and the `low` of each quantile."""
    network = Network([tw.Rank("latency", over=workload.window)], workload.sites, workload.sites)
    delays = {(quantile, field): math.inf for quantile in QUANTILES for field in ("value", "low")}

    def recorded(site: int, which: slice) -> Iterator:
        yield "latency", workload.played[site].values[which], None

    for _ in ticks(network, workload, recorded):
        if network.now >= workload.onset:
            waiting = [key for key, seconds in delays.items() if seconds == math.inf]
            if not waiting:
                break
            for quantile, field in waiting:
                if getattr(network["latency"].quantile(quantile), field) > THRESHOLD:
                    delays[quantile, field] = network.now - workload.onset
    return delays


def trial(share: float, onset: float) -> list[list[float]]:
    """For each quantile: the delays of the exact answer, our value, our lower bound and the timer."""
    workload = turning_slow(share, onset)
    ours = our_delays(workload)
    at_once, flushed = [events.times for events in workload.played], timers.flushed_at(workload, PERIOD)
    return [
        [delay(workload, it, at_once), ours[it, "value"], ours[it, "low"], delay(workload, it, flushed)]
        for it in QUANTILES
    ]


def main() -> None:
    row = table("Slow", "Percentile", "Exact", "Our value", "Our lower bound", f"Timer, {PERIOD} s", "Claim")
    for share in SLOW_SHARES:
        trials = np.array([trial(share, onset) for onset in ONSETS])
        for quantile, delays in zip(QUANTILES, trials.swapaxes(0, 1), strict=True):
            exact, _, low, _ = delays.T
            timely = np.all(exact <= low) and low.mean() <= MOST_MULTIPLE * exact.mean()
            met = verdict(f"p{quantile * 100:g} with {share:.1%} slow", bool(timely))
            cells = [f"{own.mean():.1f} s ({own.min():.1f} to {own.max():.1f})" for own in delays.T]
            row(f"{share:.1%}", f"p{quantile * 100:g}", *cells, met)


if __name__ == "__main__":
    main()
    finish()
