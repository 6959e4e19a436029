"""A site's peak protocol state, in words, by 10⁶ and by 10⁷ elements at eps = 0.01 and 16 sites."""

import numpy as np

import tallywire as tw

from .harness import finish, latencies, table, verdict

EVENTS = 10**7


def peaks(metric: tw.Metric, data: np.ndarray, busy: int) -> tuple[int, int]:
    """The first site's peak by a tenth of the data and by all of it, when `busy` sites take turns."""
    simulation = tw.Simulation([metric], 16, seed=1)
    done = turn = early = peak = 0
    while done < EVENTS:
        stop = min(EVENTS, done + 1 + done // 1000)
        simulation.sites[turn % busy]["x"].observe_many(data[done:stop])
        if turn % busy == 0:
            peak = max(peak, simulation.sites[0].space)
        if stop <= EVENTS // 10:
            early = peak
        done = stop
        turn += 1
    return early, peak


def main() -> None:
    row = table("Method", "Distinct items, even", "Distinct items, one site", "Values, even", "Values, one site")
    inputs = (tw.Frequency, np.arange(EVENTS)), (tw.Rank, latencies(EVENTS))
    for method in ("dithered", "randomized", "deterministic", "sampling"):
        found = [peaks(kind("x", method=method), data, busy) for kind, data in inputs for busy in (16, 1)]
        verdict(f"space of {method}", all(late <= 1.5 * early for early, late in found))
        row(f"`{method}`", *(f"{early:,} → {late:,}" for early, late in found))


if __name__ == "__main__":
    main()
    finish()
