"""A label is text for a metric with one name in `by`, and a tuple of text for one with several."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from .. import limits
from ..errors import InvalidValue
from ..protocols.shapes import text_bytes
from .base import Metric
from .elements import plain_part, shown

Label = str | tuple[str, ...]


def label_names(metric: Metric) -> tuple[str, ...]:
    return (metric.by,) if isinstance(metric.by, str) else metric.by or ()


def with_label_names(metric: Metric, names: Sequence[str]) -> Metric:
    """For showing several definitions of a metric as one. Together they may have more names than one may."""
    shown_as = copy.copy(metric)
    object.__setattr__(shown_as, "by", names[0] if len(names) == 1 else tuple(names) or None)
    return shown_as


def plain_label(metric: Metric, label: Any) -> Label | None:
    """From a value, a tuple or list of values in the order of `by`, or a mapping by name. None without `by`."""
    names = label_names(metric)
    if not names:
        if label is not None:
            raise InvalidValue(f"{metric.name!r} has no by=, so it takes no label")
        return None
    if label is None:
        raise InvalidValue(f"{metric.name!r} is tracked by {', '.join(names)}, so it needs label=")
    if len(names) == 1 and type(label) is str:
        return label_value(label)
    values = tuple(map(label_value, _in_order(metric, label)))
    if sum(map(len, values)) > limits.LABEL_CHARS:
        raise InvalidValue(f"the values of a label may have {limits.LABEL_CHARS:,} characters together")
    return values if len(values) > 1 else values[0]


def label_value(value: Any) -> str:
    """The value for one name. 200 and "200" are the same."""
    text = plain_part(value)
    if type(text) is int and text.bit_length() <= 64:
        return str(text)
    if type(text) is not str or len(text) > limits.LABEL_CHARS or text_bytes(text) < 0:
        raise InvalidValue(f"a label must be an integer or text up to {limits.LABEL_CHARS} long, not {shown(value)}")
    return text


def named_values(metric: Metric, label: Label) -> dict[str, str]:
    """A plain label's values by their names."""
    return dict(zip(label_names(metric), label if isinstance(label, tuple) else (label,), strict=False))


def _in_order(metric: Metric, label: Any) -> Sequence[Any]:
    names = label_names(metric)
    if isinstance(label, Mapping):
        if label.keys() != set(names):
            given = ", ".join(map(str, label)) or "none"
            raise InvalidValue(f"{metric.name!r} has the labels {', '.join(names)}, not {given:.200}")
        return [label[name] for name in names]
    values = label if isinstance(label, tuple | list) else (label,)
    if len(values) != len(names):
        raise InvalidValue(
            f"a label of {metric.name!r} must have one value for each of {', '.join(names)}, not {shown(label)}"
        )
    return values
