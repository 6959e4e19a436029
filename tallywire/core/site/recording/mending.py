"""What can be saved of input that a metric does not take as it is."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .... import limits
from ....errors import InvalidValue
from ....protocols.batch import Batch
from ...metrics import Metric, label_names
from ...metrics.elements import listed, plain_weight
from ...metrics.metric import named_values
from ...wire import Label
from ..recorder import place_of
from .problems import cause_of

NO_VALUE = "(none)"  # for a label that the coordinator has added, and that the application does not give yet

_NUMBER_CHARS = 20  # of a 64-bit integer


def cut_item(metric: Metric, item: Any) -> Any:
    """The same object, unless it is an item that is too long or has text that is not valid."""
    if metric.traits.usual_type is not str:
        return item
    if not isinstance(item, tuple):
        return _cut_to_bytes(item, limits.ITEM_BYTES)
    share = _share([_size(part) for part in item], limits.ITEM_BYTES)
    parts = tuple(_cut_to_bytes(part, share) for part in item)
    return item if _same(parts, item) else parts


def cut_label(label: Any) -> Any:
    """The same for a label, in any of its forms."""
    if isinstance(label, str):
        return _cut_to_chars(label, limits.LABEL_CHARS)
    if not isinstance(label, tuple | list | Mapping):
        return label
    values = list(label.values() if isinstance(label, Mapping) else label)
    share = _share([len(value) if isinstance(value, str) else _NUMBER_CHARS for value in values], limits.LABEL_CHARS)
    cut = [_cut_to_chars(value, share) for value in values]
    if _same(cut, values):
        return label
    return dict(zip(label, cut, strict=True)) if isinstance(label, Mapping) else tuple(cut)


def fitted_label(label: Label, old: Metric, new: Metric) -> Label:
    """A plain label of one definition, for another. As many names as before, but other ones, are a renaming."""
    old_names, new_names = label_names(old), label_names(new)
    if len(old_names) == len(new_names) and not set(old_names) & set(new_names):
        return label
    values = named_values(old, label) if isinstance(label, str | tuple) else {}
    fitted: tuple[str, ...] = cut_label(tuple(values.get(name, NO_VALUE) for name in new_names))
    return fitted if len(fitted) > 1 else fitted[0] if fitted else None


def weight_or_one(weight: Any) -> int:
    """How many elements are lost with a call."""
    try:
        return plain_weight(weight)
    except Exception:
        return 1


def raise_if_foreign(error: Exception, again: Callable[[], object], unless: type[Exception] = InvalidValue) -> None:
    """An error that the same input does not cause again came from a signal handler, such as a timeout's."""
    if not isinstance(error, unless):
        try:
            again()
        except Exception:
            return
        raise error


def check_call(metric: Metric | None, value: Any, weight: Any, label: Any, at: Any) -> None:
    """Raises what the checks of a call of `observe` would."""
    hash(label)
    plain_weight(weight)
    if metric is not None:
        metric.traits.element(metric, value)
        place_of(metric, label, at)


class Salvage(NamedTuple):
    """The sound part of a batch, and what became of the rest."""

    batch: Batch
    lost: Counter[str]  # elements, by cause
    cut: int


def salvage(metric: Metric, values: Any, weights: Any) -> Salvage:
    """`values` and `weights` have a length. If those differ, or the weights overflow, this raises."""
    traits = metric.traits
    if weights is not None and len(weights) != len(values):
        traits.batch(metric, values, weights)
    lost: Counter[str] = Counter()
    if weights is None and traits.usual_type is float and isinstance(values, np.ndarray) and values.dtype.kind == "f":
        finite = np.isfinite(values)  # a large array with a few gaps is common, and must not take a loop
        if not finite.all():
            (cause,) = salvage(metric, [values[~finite][0]], None).lost
            lost[cause] = len(values) - int(finite.sum())
        return Salvage(traits.batch(metric, values[finite], None), lost, 0)
    elements: list[Any] = []
    counts: list[int] = []
    cut = 0
    for value, weight in zip(listed(values), repeat(1) if weights is None else weights, strict=False):
        try:
            shorter = cut_item(metric, value)
            element = traits.element(metric, shorter) if traits.usual_type else None
            counts.append(plain_weight(weight))
        except Exception as error:
            lost[cause_of(error)] += weight_or_one(weight)
        else:
            elements.append(element)
            cut += shorter is not value
    return Salvage(traits.batch(metric, elements, None if weights is None else counts), lost, cut)


def _share(sizes: list[int], total: int) -> int:
    """The largest size to cut parts to, so that they fit in `total` together. Short parts stay whole."""
    for place, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - place) > total:
            return total // (len(sizes) - place)
        total -= size
    return max(sizes, default=0)


def _size(part: Any) -> int:
    if isinstance(part, str):
        return len(part.encode(errors="replace"))
    return len(part) if isinstance(part, bytes) else 8


def _cut_to_bytes(part: Any, most: int) -> Any:
    if isinstance(part, str):
        cut = part[:most].encode(errors="replace")[:most].decode(errors="ignore")
        return part if cut == part else cut
    return part[:most] if isinstance(part, bytes) and len(part) > most else part


def _cut_to_chars(value: Any, most: int) -> Any:
    if not isinstance(value, str):
        return value
    cut = value[:most].encode(errors="replace").decode()
    return value if cut == value else cut


def _same(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))
