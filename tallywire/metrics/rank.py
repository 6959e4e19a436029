"""The kind `rank`. Its elements are finite numbers, or durations."""

import contextlib
import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..estimates.tails import combine
from ..protocols import mirror
from ..protocols.batch import Batch, Floats
from .base import Metric
from .batches import plain_weights, sized
from .elements import PLAIN_NUMBERS, in_unit, plain_value
from .kind import Kind, paned_methods


def _element(metric: Metric, value: Any) -> float:
    return plain_value(value, metric.unit)


def _batch(metric: Metric, values: Iterable[Any], weights: Iterable[Any] | None) -> Batch:
    floats = _floats(sized(values), metric.unit)
    if weights is None:
        return Batch(floats)
    counts = plain_weights(weights, len(floats))
    return Batch(floats[counts > 0], counts[counts > 0])


def _gathered(values: list[Any]) -> Batch:
    return Batch(np.frombuffer(struct.Struct(f"{len(values)}d").pack(*values)))  # it beats np.fromiter


def _floats(values: Any, unit: str | None) -> Floats:
    with contextlib.suppress(OverflowError, TypeError):
        floats = _all_at_once(values, unit)
        if floats is not None and np.isfinite(floats).all():
            return floats
    # One by one, which also names the value that is at fault.
    return np.array([plain_value(value, unit) for value in values], np.float64)


def _all_at_once(values: Any, unit: str | None) -> Floats | None:
    if not isinstance(values, np.ndarray):
        return np.array(values, np.float64) if set(map(type, values)) <= PLAIN_NUMBERS else None
    if values.dtype.kind == "m":
        return np.asarray(in_unit(values, unit))
    return np.array(values, np.float64) if values.dtype.kind in "fiu" else None


class Rank(Metric):
    """How numbers are distributed. It adds `quantile()`, `rank()`, `sum()` and `mean()`. See `Metric` for options."""

    kind = "rank"
    traits = Kind(
        element=_element,
        batch=_batch,
        gathered=_gathered,
        usual_type=float,
        column="number",
        paned=paned_methods("rank"),
        sliding={"mirror": mirror.RANK},
        subjects=frozenset({"values"}),
        reported=("quantile", "sum", "mean"),
        combine=combine,
    )
