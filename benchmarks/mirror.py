"""What one stream of `mirror` sends in a window, for several shapes of input."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from tallywire.protocols import Batch
from tallywire.protocols.mirror import COUNT, FREQUENCY, RANK
from tallywire.protocols.replicated import ReplicatedSetting

from .harness import table

Draw = Callable[[np.random.Generator, int], Batch]

SETTING = ReplicatedSetting(eps=0.01, delta=0.01, panes=5, tail=0.1, precision=0.01)
PROTOCOLS = {"count": COUNT, "frequency": FREQUENCY, "rank": RANK}
RATES = (0.3, 3, 60, 1000)  # elements a second
TICKS = 240  # in a pane of a minute: one for each linger
WARM_PANES = 6


def _paths(numbers: np.ndarray) -> Batch:
    counts = Counter(f"/pages/{number}" for number in numbers.tolist())
    return Batch(list(counts), np.array(list(counts.values())))


INPUTS: list[tuple[str, str, Draw]] = [
    ("Count", "count", lambda rng, size: Batch.of(None, size)),
    ("Items, Zipf(1.2)", "frequency", lambda rng, size: _paths(rng.zipf(1.2, size))),
    ("Items, 140 equally likely", "frequency", lambda rng, size: _paths(rng.integers(0, 140, size))),
    ("Values, log-normal", "rank", lambda rng, size: Batch(rng.lognormal(-4, 1, size))),
    ("Values, Pareto(1.1)", "rank", lambda rng, size: Batch(rng.pareto(1.1, size))),
    (
        "Values, three distinct",
        "rank",
        lambda rng, size: Batch(rng.choice([200.0, 404.0, 500.0], size, p=[0.9, 0.08, 0.02])),
    ),
]


def window_cost(kind: str, draw: Draw, rate: float) -> str:
    """Messages and their bytes, without frames, once the window is full."""
    rng = np.random.default_rng(0)
    site = PROTOCOLS[kind].site(SETTING)
    site.resync(0)
    sizes = []
    for tick, arrivals in enumerate(rng.poisson(rate * 60 / TICKS, TICKS * (WARM_PANES + SETTING.panes)).tolist()):
        if arrivals:
            pane = tick // TICKS
            site.add(draw(rng, arrivals), pane)
            message = site.report(pane)
            if message and pane >= WARM_PANES:
                sizes.append(len(message))
    return f"{sum(sizes):,} B in {len(sizes)}"


if __name__ == "__main__":
    row = table("Elements a second", *(f"{rate:,}" for rate in RATES))
    for name, kind, draw in INPUTS:
        row(name, *(window_cost(kind, draw, rate) for rate in RATES))
