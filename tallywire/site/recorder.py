"""The object that `site["name"]` returns."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from ..errors import InvalidValue
from ..metrics import Metric
from ..metrics.elements import make_batch, plain_item, plain_label, plain_time, plain_value, plain_weight
from ..protocols.batch import Batch

Label = str | int | None
When = float | datetime | None


class Recorder(ABC):
    """Records the elements of one metric at one site. A call that raises has changed nothing.

    `label` is for a metric with `by=`. `at` is for a metric with `time=`, and defaults to now.
    """

    __slots__ = ("_metric",)

    _metric: Metric

    def observe(self, value: Any = None, weight: int = 1, label: Label = None, at: When = None) -> None:
        """Record an event (count), an item (frequency) or a number (rank), as `weight` arrivals."""
        metric = self._metric
        if metric.kind == "rank":
            value = plain_value(value)
        elif metric.kind == "frequency":
            value = plain_item(value)
        elif value is not None:
            raise InvalidValue(f"{metric.name!r} is a count, which takes no value; did you mean weight={value!r:.30}?")
        weight = plain_weight(weight)
        text, seconds = self._place(label, at)
        if weight:
            self._one(value, weight, text, seconds)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: Label = None, at: When = None
    ) -> None:
        """Record a list, any iterable or a numpy array. A count takes only its length."""
        text, seconds = self._place(label, at)
        batch = make_batch(self._metric.kind, values, weights)
        if batch.total:
            self._many(batch, text, seconds)

    @contextmanager
    def time(self, label: Label = None) -> Iterator[None]:
        """Record the seconds that a `with` block takes, also if it raises."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.observe(time.perf_counter() - start, label=label)

    def _place(self, label: Label, at: When) -> tuple[str | None, float | None]:
        metric = self._metric
        if (label is None) != (metric.by is None):
            needs = (
                f"is tracked by {metric.by}, so it needs label=" if metric.by else "has no by=, so it takes no label"
            )
            raise InvalidValue(f"{metric.name!r} {needs}")
        if at is not None and metric.time is None:
            raise InvalidValue(f"{metric.name!r} has no time=, so it takes no at=")
        return None if label is None else plain_label(label), None if at is None else plain_time(at)

    @abstractmethod
    def _one(self, element: Any, weight: int, label: str | None, at: float | None) -> None: ...

    @abstractmethod
    def _many(self, batch: Batch, label: str | None, at: float | None) -> None: ...
