"""The paper's Table 1, measured: vary k, eps and N one at a time around a centre, and fit a power to each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import linear_regression
from typing import Any, NamedTuple

from ..errors import ConfigError
from .model import Row
from .runner import Progress, run
from .sweep import Sweep, listed


class _Axis(NamedTuple):
    """A setting that is varied, and its name in `Fit`. The sign is -1 where the power is one of its inverse."""

    setting: str
    symbol: str
    sign: int


_AXES = (_Axis("sites", "k", 1), _Axis("eps", "eps", -1), _Axis("n", "n", 1))
_DEFAULTS: dict[str, Any] = {
    "problem": ("count", "frequency", "rank"),
    "method": ("deterministic", "randomized", "sampling", "dithered"),
    "sites": (8, 32, 128),
    "eps": (0.02, 0.04, 0.08),
    "n": (250_000, 1_000_000, 4_000_000),
    "delta": 0.1,
    "checks": 5,
}


@dataclass(frozen=True)
class Fit:
    """The words and a site's space at the centre `sites`, `eps` and `n`, and their exponents in k, 1/eps and N."""

    problem: str
    method: str
    sites: int
    eps: float
    delta: float
    n: int
    words: float
    words_k: float
    words_eps: float
    words_n: float
    space: int
    space_k: float
    space_eps: float
    space_n: float


def table1(*, progress: Progress | None = None, scheduler: Any = None, **settings: Any) -> list[Fit]:
    """`settings` are those of `Sweep`. `sites`, `eps` and `n` list the points of each fit; the middle is the centre."""
    given = Sweep(**_DEFAULTS | settings)
    points = {axis.setting: sorted(set(listed(getattr(given, axis.setting)))) for axis in _AXES}
    if any(len(values) < 2 for values in points.values()):
        raise ConfigError("a fit needs at least two values each of sites, eps and n")
    if any(len(listed(getattr(given, name))) > 1 for name in ("delta", "arrivals", "items", "values")):
        raise ConfigError("Table 1 takes one value each of delta, arrivals, items and values")
    centre = {axis: values[len(values) // 2] for axis, values in points.items()}
    moves = [{axis: value} for axis, values in points.items() for value in values if value != centre[axis]]
    rows = run([replace(given, **centre | move) for move in ({}, *moves)], progress=progress, scheduler=scheduler)
    # Each sweep gives one row for each line of the table, in the same order.
    lines = len(rows) // (1 + len(moves))
    return [_fit(rows[line::lines]) for line in range(lines)]


def _fit(rows: Sequence[Row]) -> Fit:
    centre = rows[0]
    exponents: dict[str, Any] = {}
    for axis, symbol, sign in _AXES:
        along = [centre, *(row for row in rows if getattr(row, axis) != getattr(centre, axis))]
        xs = [sign * math.log(getattr(row, axis)) for row in along]
        for measure in ("words", "space"):
            ys = [math.log(max(1, getattr(row, measure))) for row in along]
            exponents[f"{measure}_{symbol}"] = linear_regression(xs, ys).slope
    kept = ("problem", "method", "sites", "eps", "delta", "n", "words", "space")
    return Fit(**{name: getattr(centre, name) for name in kept}, **exponents)
