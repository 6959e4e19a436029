"""Elements that were recorded before the site learnt what its metrics are, and so cannot be checked yet."""

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

import numpy as np

from .. import limits
from .._clock import steady
from ..errors import InvalidValue
from ..metrics.elements import make_batch, plain_label, plain_time, plain_weight
from ..protocols.batch import Batch
from .recorder import Label, When

_GROUP_COST = 8  # a group takes about as much memory as this many elements
_TEXT_COST = 32  # and text counts as one more element for every so many characters

_Place = tuple[str | None, float | None, int, int]  # label, event time, second of arrival, weight


class EarlyElements:
    """Events of a count take no room. Other elements take `room`, and are dropped and counted past it."""

    def __init__(self, room: int = limits.EARLY_ELEMENTS) -> None:
        self.dropped = 0
        self._room = room
        self._groups: dict[_Place, list[Any]] = {}  # the number of bare events, then the elements

    def add(self, values: Iterable[Any], weights: Iterable[Any] | None, label: Label, at: When) -> None:
        place = None if label is None else plain_label(label), None if at is None else plain_time(at), int(steady())
        if isinstance(values, str | bytes) or not isinstance(values, Iterable):
            raise InvalidValue(f"observe_many takes a list, an iterable or an array, not {values!r:.60}")
        elements = values.tolist() if isinstance(values, np.ndarray) else list(values)
        counts = None if weights is None else [plain_weight(weight) for weight in weights]
        if counts is not None and len(counts) != len(elements):
            raise InvalidValue(f"there are {len(elements)} elements but {len(counts)} weights")
        for element, weight in zip(elements, counts or repeat(1), strict=False):
            key = (*place, 1 if element is None else weight)
            group = self._groups.get(key)
            cost = (group is None) * _GROUP_COST + (element is not None)
            cost += len(element) // _TEXT_COST if isinstance(element, str | bytes) else 0
            if cost > self._room:
                self.dropped += weight
                continue
            self._room -= cost
            group = group or self._groups.setdefault(key, [0])
            if element is None:
                group[0] += weight
            else:
                group.append(element)

    def total(self) -> int:
        return self.dropped + sum(int(group[0]) + (len(group) - 1) * key[3] for key, group in self._groups.items())

    def replay(self, kind: str, offer: Callable[[Batch, Label, When, float], None]) -> int:
        """Offer all that fits a metric of this kind, and return the weight of all the rest."""
        lost = self.dropped
        for (label, at, second, weight), (events, *elements) in self._groups.items():
            batches = _valid(kind, elements, weight) + ([Batch.of(None, events)] if kind == "count" else [])
            lost += events + len(elements) * weight
            for batch in filter(lambda batch: batch.total, batches):
                try:
                    offer(batch, label, at, second)
                    lost -= batch.total
                except InvalidValue:
                    continue
        return lost


def _valid(kind: str, elements: list[Any], weight: int) -> list[Batch]:
    try:
        return [make_batch(kind, elements, None if weight == 1 else np.full(len(elements), weight))]
    except InvalidValue:
        half = len(elements) // 2
        return _valid(kind, elements[:half], weight) + _valid(kind, elements[half:], weight) if half else []
