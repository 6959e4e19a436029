"""What `site["name"]` and `track` return, and the handles of its labels."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from ...errors import InvalidValue
from ...protocols.batch import Batch
from ..metrics import Metric, plain_label
from ..metrics.elements import plain_time, plain_weight
from ..wire import Label as PlainLabel
from .timer import Timer

#: A value for a metric with one name in `by`. For several, their values in that order, or by name.
Label = str | int | Sequence[str | int] | Mapping[str, str | int] | None
When = float | datetime | None


class Named(dict[str, Any]):
    """A label's values by name. It is never changed, so it can be a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


class Place(NamedTuple):
    """Where elements belong, in plain form."""

    label: PlainLabel
    at: float | None  # their own time, in Unix seconds


def place_of(metric: Metric, label: Label, at: When) -> Place:
    """Raises `InvalidValue` unless the metric takes this label and this time."""
    plain = plain_label(metric, label)
    if at is not None and metric.time is None:
        raise InvalidValue(f"{metric.name!r} has no time=, so it takes no at=")
    return Place(plain, None if at is None else plain_time(at))


def label_of(values: tuple[Any, ...], named: dict[str, Any]) -> Label:
    """The arguments of `labels` as a label."""
    if values and named:
        raise InvalidValue("give a label's values either all by position or all by name")
    if named:
        return Named(named)
    return values[0] if len(values) == 1 else values or None


class Recorder:
    """Records the elements of one metric at one site.

    `label` is for a metric with `by=`. `at` is for a metric with `time=`, and defaults to now.
    A recorder from `track` counts what it cannot take. Any other raises `InvalidValue`, and has then changed nothing.
    """

    # A subclass sets `_metric`, and writes `_one` and `_many`, which are given only what has been checked.
    __slots__ = ("_metric",)

    _metric: Metric

    def observe(self, value: Any = None, weight: int = 1, label: Label = None, at: When = None) -> None:
        """Record an event (count), an item (frequency, distinct) or a number (rank), as `weight` arrivals."""
        metric = self._metric
        element = metric.traits.element(metric, value)
        weight = plain_weight(weight)
        if label is not None or at is not None or metric.by is not None:
            plain, seconds = place_of(metric, label, at)
        else:
            plain = seconds = None
        if weight:
            self._one(element, weight, plain, seconds)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: Label = None, at: When = None
    ) -> None:
        """Record a list, any iterable or a numpy array. A count takes only its length."""
        metric = self._metric
        place = place_of(metric, label, at)
        batch = metric.traits.batch(metric, values, weights)
        if batch.total:
            self._many(batch, *place)

    def labels(self, /, *values: str | int, **named: str | int) -> "Handle":
        """A handle that records under one label. Give its values either in the order of `by`, or by name."""
        return Handle(self, plain_label(self._metric, label_of(values, named)))

    def time(self, label: Label = None) -> Timer:
        """Record how long a `with` or `async with` block takes, or each call of a decorated function.

        It is in the metric's `unit` if that is a unit of time, and else in seconds. A block that raises counts too.
        """
        return Timer(lambda duration: self.observe(duration, label=label), self._unit)

    def _unit(self) -> str | None:
        return self._metric.unit

    def _one(self, element: Any, weight: int, label: PlainLabel, at: float | None) -> None:
        raise NotImplementedError

    def _many(self, batch: Batch, label: PlainLabel, at: float | None) -> None:
        raise NotImplementedError


class Handle:
    """A recorder with its label filled in, made by `Recorder.labels`. Keeping one is the fastest way to record."""

    __slots__ = ("_label", "_recorder")

    def __init__(self, recorder: Recorder, label: Label) -> None:
        self._recorder = recorder
        self._label = label

    def observe(self, value: Any = None, weight: int = 1, at: When = None) -> None:
        """See `Recorder.observe`."""
        self._recorder.observe(value, weight, self._label, at)

    def observe_many(self, values: Iterable[Any], weights: Iterable[int] | None = None, at: When = None) -> None:
        """See `Recorder.observe_many`."""
        self._recorder.observe_many(values, weights, self._label, at)

    def time(self) -> Timer:
        """See `Recorder.time`."""
        return self._recorder.time(self._label)
