"""One table for each workload, with a row for each way."""

import math
from collections.abc import Callable, Mapping

from ..harness import table
from ..workloads import Workload
from .outcome import Cost, Outcome, errors, lag, truth

Way = Callable[[Workload], Outcome]


def size(count: float) -> str:
    """In kB, with three digits or more."""
    return f"{count / 1000:,.{1 if count < 100_000 else 0}f}"


def compare(title: str, workload: Workload, ways: Mapping[str, Way]) -> dict[str, Cost]:
    print(f"\n{title}")
    true = truth(workload)
    head = ["Way", "kB", "Of it to sites", "Frames", "kB with headers"]
    if true is not None:
        head += ["Error of p50", "p99", "p99.9", *(["Lag"] if workload.onset else [])]
    row = table(*head)
    costs = {}
    for name, way in ways.items():
        cost, quantiles = way(workload)
        cells = [name, size(cost.bytes), size(cost.down), f"{cost.frames:,.0f}", size(cost.with_headers)]
        if true is not None:
            cells += [f"{error:.1%}" for error in errors(workload, quantiles, true)]
            if workload.onset:
                seconds = lag(workload, quantiles, true)
                cells.append("missed" if math.isnan(seconds) else f"{seconds:z.1f} s")
        row(*cells)
        costs[name] = cost
    return costs
