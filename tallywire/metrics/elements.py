"""What callers record, checked and made plain at the call. A bad element must not wait to be sampled to fail."""

import math
import numbers
import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from datetime import datetime
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np

from .. import limits
from ..errors import InvalidValue
from ..protocols import shapes
from ..protocols.batch import Batch, Floats, Ints

_ENTRY_BYTES = 80  # what an item costs in memory beside its text
_PLAIN_ITEMS = {str, bytes, int}
_PLAIN_NUMBERS = {float, int}


def _shown(value: Any) -> str:
    if isinstance(value, int) and value.bit_length() > 200:
        return f"an integer of {value.bit_length()} bits"
    return f"{value!r:.60}"


def plain_item(value: Any) -> shapes.Item:
    """1, "1" and b"1" are three items. numpy scalars are their Python twins. Floats and booleans are refused."""
    item = tuple(map(_plain_part, value)) if isinstance(value, tuple) else _plain_part(value)
    size = shapes.item_bytes(item)
    if size > limits.ITEM_BYTES:
        raise InvalidValue(f"an item may have {limits.ITEM_BYTES:,} bytes, not {size:,}")
    if size < 0:
        raise InvalidValue(
            f"an item must be valid text, bytes, a 64-bit integer, or a tuple of up to {limits.ITEM_PARTS} of those,"
            f" not {_shown(value)}"
        )
    return item


def _plain_part(value: Any) -> Any:
    if type(value) in _PLAIN_ITEMS or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str.__str__(value)  # an enum's own str() is its name
    if isinstance(value, bytes):
        return bytes(value)
    return operator.index(value) if isinstance(value, int | np.integer) else value


def plain_value(value: Any) -> float:
    if type(value) in _PLAIN_NUMBERS or (isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)):
        try:
            if math.isfinite(value):
                return float(value)
        except (OverflowError, ValueError, TypeError):
            pass
    raise InvalidValue(f"a value must be a finite number, not {_shown(value)}")


def plain_weight(weight: Any) -> int:
    whole = type(weight) is int or isinstance(weight, np.integer) or (isinstance(weight, float) and weight.is_integer())
    if whole and 0 <= weight <= limits.WEIGHT:
        return int(weight)
    raise InvalidValue(f"a weight must be a whole number from 0 to {limits.WEIGHT:,}, not {_shown(weight)}")


def plain_label(label: Any) -> str:
    text = _plain_part(label)
    if type(text) is int and text.bit_length() <= 64:
        return str(text)
    if type(text) is not str or len(text) > limits.LABEL_CHARS or shapes.text_bytes(text) < 0:
        raise InvalidValue(f"a label must be an integer or text up to {limits.LABEL_CHARS} long, not {_shown(label)}")
    return text


def plain_time(at: Any) -> float:
    try:
        seconds = at.timestamp() if isinstance(at, datetime) else plain_value(at)
    except InvalidValue:
        seconds = math.inf
    if abs(seconds) > 1e15:
        raise InvalidValue(f"a time must be a datetime or Unix seconds, not {_shown(at)}")
    return seconds


def make_batch(kind: str, values: Iterable[Any], weights: Iterable[Any] | None) -> Batch:
    """A batch that shares no memory with the caller's data. Entries of weight 0 are left out."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InvalidValue(f"observe_many takes a list, an iterable or an array, not {_shown(values)}")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InvalidValue("observe_many cannot take masked entries; pass array.compressed()")
    if hasattr(values, "__array__"):
        values = np.asarray(values)
        if values.ndim != 1:
            raise InvalidValue(f"observe_many takes an array of one dimension, not of shape {values.shape}")
    elif type(values) is not list and not (kind == "count" and isinstance(values, Sized)):
        values = list(values)
    assert isinstance(values, Sized)
    counts = None if weights is None else _weights(weights, len(values))
    if kind == "count":
        return Batch.of(None, len(values) if counts is None else sum(counts.tolist()))
    if kind == "frequency":
        return _items(values, counts)
    floats = _floats(values)
    return Batch(floats) if counts is None else Batch(floats[counts > 0], counts[counts > 0])


def item_batch(counts: dict[Any, int]) -> Batch:
    return Batch(list(counts), np.fromiter(counts.values(), np.int64, len(counts)))


def _weights(weights: Iterable[Any], size: int) -> Ints:
    if not isinstance(weights, Iterable):
        raise InvalidValue(f"weights must be a list or an array, not {_shown(weights)}")
    fast = isinstance(weights, np.ndarray) and weights.dtype.kind == "i" and weights.ndim == 1 and len(weights)
    if fast and weights.min() >= 0 and weights.max() <= limits.WEIGHT:  # type: ignore[attr-defined]
        counts = np.array(weights, np.int64)
    else:
        counts = np.array([plain_weight(weight) for weight in weights], np.int64)
    if len(counts) != size:
        raise InvalidValue(f"there are {size} elements but {len(counts)} weights")
    if counts.sum(dtype=float) >= limits.TOTAL:
        raise InvalidValue(f"the weights of one batch must add up to less than {limits.TOTAL:,}")
    return counts


def _floats(values: Any) -> Floats:
    plain = values.dtype.kind in "fiu" if isinstance(values, np.ndarray) else set(map(type, values)) <= _PLAIN_NUMBERS
    if plain:
        try:
            floats = np.array(values, np.float64)
            if np.isfinite(floats).all():
                return floats
        except OverflowError:
            pass
    return np.array([plain_value(value) for value in _listed(values)], np.float64)


def _items(values: Any, weights: Ints | None) -> Batch:
    values = _listed(values)
    try:
        batch = item_batch(_tally(values, weights))
        batch.size = _plain_text_size(batch.values)
        # Nothing but text equals text. Among other items, 1.0 or True could be hiding behind a 1.
        if batch.size or not values or (set(map(type, values)) <= _PLAIN_ITEMS and shapes.items(batch.values)):
            return _weighty(batch)
    except TypeError:
        pass
    return _weighty(item_batch(_tally([plain_item(value) for value in values], weights)))


def _plain_text_size(items: list[Any]) -> int:
    """The memory of a list of valid items that are all text, or else 0. No pass calls Python for each item."""
    try:
        joined = "\0".join(items).encode()
    except (TypeError, ValueError):
        return 0
    if operator.countOf(map(type, items), str) < len(items):  # a subclass
        return 0
    if len(joined) > limits.ITEM_BYTES:
        ends = np.flatnonzero(np.frombuffer(joined, np.uint8) == 0)
        if len(ends) >= len(items) or np.diff(ends, prepend=-1, append=len(joined)).max() > limits.ITEM_BYTES + 1:
            return 0
    return len(joined) + _ENTRY_BYTES * len(items)


def _tally(values: list[Any], weights: Ints | None) -> dict[Any, int]:
    if weights is None:
        return Counter(values)
    counts = dict(zip(values, weights.tolist(), strict=True))
    if len(counts) < len(values):
        counts = dict.fromkeys(counts, 0)
        for value, weight in zip(values, weights.tolist(), strict=True):
            counts[value] += weight
    return counts


def _weighty(batch: Batch) -> Batch:
    assert batch.weights is not None
    if batch.weights.all():
        return batch
    return Batch(list(compress(batch.values, batch.weights.tolist())), batch.weights[batch.weights > 0])


def _listed(values: Any) -> list[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else values  # type: ignore[no-any-return]


def pieces(batch: Batch) -> Iterator[tuple[Batch, int]]:
    """The batch in parts of at most `PIECE_BYTES`, each with the memory it takes."""
    size = batch.size or _size(batch)
    if size <= limits.PIECE_BYTES:
        yield batch, size
        return
    step = -(-len(batch) // (size // limits.PIECE_BYTES + 1))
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
    return text + _ENTRY_BYTES * len(values)
