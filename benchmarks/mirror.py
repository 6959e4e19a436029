"""What one stream of `mirror` sends in a window, for several shapes of input, and how far apart a mean's bounds are."""

from collections import Counter
from collections.abc import Callable

import numpy as np

import tallywire as tw
from tallywire.protocols import Batch
from tallywire.protocols.mirror import COUNT, FREQUENCY, RANK
from tallywire.protocols.replicated import ReplicatedSetting

from .harness import finish, table, verdict

Draw = Callable[[np.random.Generator, int], Batch]

SETTING = ReplicatedSetting(eps=0.01, delta=0.01, panes=5, tail=0.1, precision=0.01)
PROTOCOLS = {"count": COUNT, "frequency": FREQUENCY, "rank": RANK}
RATES = (0.3, 3, 60, 1000)  # elements a second
TICKS = 240  # in a pane of a minute: one for each linger
WARM_PANES = 6
#: The most that a mean's bounds may be apart, as a share of it.
WIDEST_MEAN = {"While the window fills": 0.04, "Once it is full": 0.03}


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


def widest_means(rate: float) -> tuple[float, float]:
    """The greatest distance between the bounds of a log-normal mean, as a share of it, for each of `WIDEST_MEAN`."""
    rng = np.random.default_rng(0)
    now = 0.0
    simulation = tw.Simulation([tw.Rank("latency", over="5m")], 1, clock=lambda: now)
    filling, full = [], []
    for tick, arrivals in enumerate(rng.poisson(rate * 60 / TICKS, TICKS * (WARM_PANES + SETTING.panes)).tolist()):
        now = tick * 60 / TICKS
        if arrivals:
            simulation.sites[0]["latency"].observe_many(rng.lognormal(-4, 1, arrivals))
            value, low, high = simulation["latency"].mean()
            (filling if now < 300 else full).append((high - low) / value)
    return max(filling), max(full)


if __name__ == "__main__":
    row = table("Elements a second", *(f"{rate:,}" for rate in RATES))
    for name, kind, draw in INPUTS:
        row(name, *(window_cost(kind, draw, rate) for rate in RATES))
    row = table("Between a mean's bounds, at most", *(f"{rate:,}" for rate in RATES), "Claimed")
    for (name, most), widths in zip(WIDEST_MEAN.items(), zip(*map(widest_means, RATES), strict=True), strict=True):
        row(name, *(f"{width:.1%}" for width in widths), f"{most:.0%}: {verdict(name, max(widths) <= most)}")
    finish()
