"""What can be saved of input that a metric does not take as it is."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...errors import InvalidValue
from ...protocols.batch import Batch
from ..labels import Label
from ..metrics import Metric, label_names
from ..metrics.elements import listed, plain_weight
from ..metrics.metric import named_values

CUT_ITEM = f"an item was cut to {limits.ITEM_BYTES:,} bytes, or to valid text"
CUT_LABEL = f"a label was cut to {limits.LABEL_CHARS:,} characters, or to valid text"
NO_VALUE = "(none)"  # for a label that the coordinator has added, and that the application does not give yet

_NUMBER_CHARS = 20  # of a 64-bit integer
_PARTICULARS = re.compile(r", not |; ")
_LENGTHS = re.compile(r"there are \d+ ")


def cause_of(error: Exception) -> str:
    """Its message without the value at fault. That may be private, and would make each error a cause of its own."""
    if not isinstance(error, InvalidValue):
        return f"reading the input raised {type(error).__name__}"
    rule = _PARTICULARS.split(str(error), maxsplit=1)[0]
    return "the elements and their weights differ in number" if _LENGTHS.match(rule) else rule


def is_caused_by(error: Exception, check: Callable[[], object]) -> bool:
    """Whether a check of some input raises this error again. If not, it came from a signal handler: a time-out, say."""
    if isinstance(error, InvalidValue):
        return True
    try:
        check()
    except Exception as again:
        if type(again) is type(error):
            return True
        if not is_caused_by(again, check):  # the handler has raised just now
            raise
    return False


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
    except Exception as error:
        if not is_caused_by(error, partial(plain_weight, weight)):
            raise
        return 1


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
            element, count, was_cut = _salvaged(metric, value, weight)
        except Exception as error:
            if not is_caused_by(error, partial(_salvaged, metric, value, weight)):
                raise
            lost[cause_of(error)] += weight_or_one(weight)
        else:
            elements.append(element)
            counts.append(count)
            cut += was_cut
    return Salvage(traits.batch(metric, elements, None if weights is None else counts), lost, cut)


def _salvaged(metric: Metric, value: Any, weight: Any) -> tuple[Any, int, bool]:
    shorter = cut_item(metric, value)
    element = metric.traits.element(metric, shorter) if metric.traits.usual_type else None
    return element, plain_weight(weight), shorter is not value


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
