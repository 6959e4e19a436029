"""What the batches of all kinds have in common: the caller's container, the weights, and a bound on their memory."""

from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from .. import limits
from ..errors import InvalidValue
from ..protocols import shapes
from ..protocols.batch import Batch, Ints
from .elements import plain_weight, shown

ENTRY_BYTES = 80  # what an item costs in memory beside its text


def sized(values: Any) -> Any:
    """What was passed to `observe_many`, as an array of one dimension or a collection that has a length."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InvalidValue(f"observe_many takes a list, an iterable or an array, not {shown(values)}")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InvalidValue("observe_many cannot take masked entries; pass array.compressed()")
    if hasattr(values, "__array__"):
        array = np.asarray(values)
        if array.ndim != 1:
            raise InvalidValue(f"observe_many takes an array of one dimension, not of shape {array.shape}")
        return array
    return values if isinstance(values, Sized) else list(values)


def listed(values: Any) -> list[Any]:
    """The result of `sized` as a list. numpy would turn fine times and durations into bare integers."""
    if isinstance(values, np.ndarray) and values.dtype.kind not in "mM":
        return values.tolist()  # type: ignore[no-any-return]
    return values if type(values) is list else list(values)


def plain_weights(weights: Any, size: int) -> Ints:
    """One weight for each of `size` elements."""
    if not isinstance(weights, Iterable):
        raise InvalidValue(f"weights must be a list or an array, not {shown(weights)}")
    if _are_plain(weights):
        counts = np.array(weights, np.int64)
    else:
        counts = np.array([plain_weight(weight) for weight in weights], np.int64)
    if len(counts) != size:
        raise InvalidValue(f"there are {size} elements but {len(counts)} weights")
    if counts.sum(dtype=float) >= limits.TOTAL:
        raise InvalidValue(f"the weights of one batch must add up to less than {limits.TOTAL:,}")
    return counts


def _are_plain(weights: Any) -> bool:
    if not isinstance(weights, np.ndarray) or weights.dtype.kind != "i" or weights.ndim != 1 or not len(weights):
        return False
    return bool(weights.min() >= 0 and weights.max() <= limits.WEIGHT)


def pieces(batch: Batch) -> Iterator[tuple[Batch, int]]:
    """The batch in parts of at most `PIECE_BYTES`, each with the memory that it takes."""
    size = batch.size or _size(batch)
    if size <= limits.PIECE_BYTES:
        yield batch, size
        return
    parts = size // limits.PIECE_BYTES + 1
    step = -(-len(batch) // parts)
    for start in range(0, len(batch), step):
        yield from pieces(batch.entries(start, start + step))


def _size(batch: Batch) -> int:
    values = batch.values
    if type(values) is not list:
        return (8 if batch.weights is None else 16) * len(values)
    try:
        text = shapes.text_bytes("".join(values))
    except TypeError:
        text = 0 if set(map(type, values)) == {int} else sum(map(shapes.item_bytes, values))
    return text + ENTRY_BYTES * len(values)
