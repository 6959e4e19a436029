"""The kind `frequency`. Its elements are items: text, bytes, integers, or tuples of those."""

import operator
from collections import Counter
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from .. import limits
from ..protocols import mirror, shapes
from ..protocols.batch import Batch, Ints
from .base import Metric
from .batches import ENTRY_BYTES, listed, plain_weights, sized
from .elements import PLAIN_PARTS, plain_item
from .kind import Kind, paned_methods


def _element(metric: Metric, value: Any) -> shapes.Item:
    return plain_item(value)


def _batch(metric: Metric, values: Iterable[Any], weights: Iterable[Any] | None) -> Batch:
    items = listed(sized(values))
    counts = None if weights is None else plain_weights(weights, len(items))
    batch = _if_plain(items, counts)
    if batch is None:
        batch = _of_tally(_tally([plain_item(item) for item in items], counts))
    assert batch.weights is not None
    if batch.weights.all():
        return batch
    return Batch(list(compress(batch.values, batch.weights.tolist())), batch.weights[batch.weights > 0])


def _gathered(items: list[Any]) -> Batch:
    return _of_tally(Counter(items))


def _if_plain(items: list[Any], weights: Ints | None) -> Batch | None:
    """The batch, if all items are in their plain form already. Mostly only the distinct ones need a look."""
    try:
        batch = _of_tally(_tally(items, weights))
    except TypeError:
        return None
    batch.size = _plain_text_size(batch.values)
    # Nothing but text equals text. Among other items, 1.0 or True could be hiding behind a 1.
    if batch.size or not items or (set(map(type, items)) <= PLAIN_PARTS and shapes.items(batch.values)):
        return batch
    return None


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
    return len(joined) + ENTRY_BYTES * len(items)


def _tally(items: list[Any], weights: Ints | None) -> dict[Any, int]:
    if weights is None:
        return Counter(items)
    counts = dict(zip(items, weights.tolist(), strict=True))
    if len(counts) < len(items):
        counts = dict.fromkeys(counts, 0)
        for item, weight in zip(items, weights.tolist(), strict=True):
            counts[item] += weight
    return counts


def _of_tally(counts: dict[Any, int]) -> Batch:
    return Batch(list(counts), np.fromiter(counts.values(), np.int64, len(counts)))


class Frequency(Metric):
    """How often each item occurred. It adds `frequency()`, `top()` and `heavy_hitters()`. See `Metric` for options."""

    kind = "frequency"
    traits = Kind(
        element=_element,
        batch=_batch,
        gathered=_gathered,
        usual_type=str,
        column="text",
        paned=paned_methods("frequency"),
        sliding={"mirror": mirror.FREQUENCY},
        subjects=frozenset({"frequencies"}),
        reported=("top",),
    )
