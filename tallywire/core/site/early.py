"""Elements that were recorded before the site learnt what its metrics are, and so cannot be checked yet."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple

from ... import limits
from ...errors import InvalidValue
from ...protocols.batch import Batch
from ..metrics import Metric
from ..metrics.elements import listed, plain_time, plain_weights, sized
from ..metrics.metric import label_value
from .recorder import GivenLabel, Named, Observation, Place, When, place_of
from .sanitise import salvage

if TYPE_CHECKING:
    from .buffers import BufferedRecorder

_GROUP_COST = 8  # a group takes about as much memory as this many elements
_TEXT_COST = 32  # and text counts as one more element for every so many characters


class UncheckedCall(NamedTuple):
    """One call, with all that can be checked without its metric in plain form."""

    recorder: "BufferedRecorder"
    elements: list[Any]
    weights: list[int] | None
    label: Any
    at: float | None
    many: bool  # whether it was `observe_many`, of which a count takes only the length

    def entries(self) -> Iterable[tuple[Any, int]]:
        return zip(self.elements, repeat(1) if self.weights is None else self.weights, strict=False)

    def observations(self) -> list[Observation]:
        return [Observation(*entry, self.label, self.at) for entry in self.entries()]


def unchecked_call(
    recorder: "BufferedRecorder", values: Iterable[Any], weights: Any, label: GivenLabel, at: When, *, many: bool
) -> UncheckedCall:
    """Raises `InvalidValue` for what no metric would take."""
    elements = list(listed(sized(values)))
    counts = None if weights is None else plain_weights(weights, len(elements)).tolist()
    return UncheckedCall(recorder, elements, counts, _plain(label), None if at is None else plain_time(at), many)


def _plain(label: GivenLabel) -> Any:
    if isinstance(label, Mapping):
        return Named({name: label_value(value) for name, value in label.items()})
    if isinstance(label, tuple | list):
        return tuple(map(label_value, label))
    return None if label is None else label_value(label)


class _GroupKey(NamedTuple):
    """The things that the elements of a group have in common."""

    label: Any
    at: float | None
    second: int  # of their arrival
    weight: int
    many: bool


@dataclass(slots=True)
class _Group:
    """Elements that are replayed as one batch. Bare events are only counted."""

    when: float
    events: int = 0
    elements: list[Any] = field(default_factory=list)


class EarlyElements:
    """The early elements of one name. Events of a count take no room. Others are dropped and counted past the limit."""

    def __init__(self) -> None:
        self.total = 0
        self.dropped = 0
        self._room = limits.EARLY_ELEMENTS
        self._groups: dict[_GroupKey, _Group] = {}

    def add(self, call: UncheckedCall, when: float) -> None:
        for element, weight in call.entries():
            self.total += weight
            key = _GroupKey(call.label, call.at, int(when), 1 if element is None else weight, call.many)
            cost = (key not in self._groups) * _GROUP_COST + (element is not None)
            cost += len(element) // _TEXT_COST if isinstance(element, str | bytes) else 0
            if cost > self._room:
                self.dropped += weight
                continue
            self._room -= cost
            group = self._groups.get(key) or self._groups.setdefault(key, _Group(when))
            if element is None:
                group.events += weight
            else:
                group.elements.append(element)

    def replay(self, metric: Metric, offer: Callable[[Batch, Place, float], None]) -> int:
        """Offer all that fits this metric, and return the weight of what was kept and does not."""
        unfit = self.total - self.dropped
        for key, group in self._groups.items():
            try:
                place = place_of(metric, key.label, key.at)
                batch = _fitting(metric, group, key)
            except InvalidValue:
                continue
            if batch.total:
                offer(batch, place, group.when)
                unfit -= batch.total
        return unfit


def _fitting(metric: Metric, group: _Group, key: _GroupKey) -> Batch:
    if metric.traits.usual_type is None:
        return Batch.of(None, group.events + key.many * key.weight * len(group.elements))
    weights = None if key.weight == 1 else [key.weight] * len(group.elements)
    try:
        return metric.traits.batch(metric, group.elements, weights)
    except InvalidValue:
        return salvage(metric, group.elements, weights).batch
