"""The kind `count`. Its events have no element."""

from collections.abc import Iterable
from typing import Any

from ..errors import InvalidValue
from ..protocols import mirror
from ..protocols.batch import Batch
from .base import Metric
from .batches import plain_weights, sized
from .kind import Kind, paned_methods


def _element(metric: Metric, value: Any) -> None:
    if value is not None:
        raise InvalidValue(f"{metric.name!r} is a count, which takes no value; did you mean weight={value!r:.30}?")


def _batch(metric: Metric, values: Iterable[Any], weights: Iterable[Any] | None) -> Batch:
    size = len(sized(values))
    return Batch.of(None, size if weights is None else sum(plain_weights(weights, size).tolist()))


def _gathered(events: list[Any]) -> Batch:
    return Batch.of(None, len(events))


class Count(Metric):
    """How many events there were. It answers `count()` and `rate()`. `Metric` describes the options."""

    kind = "count"
    traits = Kind(
        element=_element,
        batch=_batch,
        gathered=_gathered,
        usual_type=None,
        column=None,
        paned=paned_methods("count"),
        sliding={"mirror": mirror.COUNT},
    )
