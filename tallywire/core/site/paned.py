"""One metric's protocol halves at a site, one for each label and pane, and which of them an element joins."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ... import limits
from ...protocols.base import Message, SiteProtocol
from ...protocols.batch import Batch
from ...protocols.shapes import check_shapes
from ...protocols.state import fields_of, restore, state_of
from ..metrics import Metric, kind_of, pane_seconds, protocol_of
from ..wire import OVERFLOW, UNSURE, Entries, Key, Label, is_own, pane_at
from .losses import Losses

Place = tuple[Label, int]  # a label and a pane


class PanedStreams:
    """What the halves want sent gathers in `pending`. A new stream has an entry there even without a message."""

    def __init__(self, metric: Metric, sites: int, rng: np.random.Generator) -> None:
        self.metric = metric
        self.halves: dict[Place, SiteProtocol] = {}
        self.counts: dict[Place, int] = {}
        self.pending: dict[Place, list[Message]] = {}
        self.losses = Losses()
        self.newest: int | None = None  # the newest pane that an element has arrived in
        self._sites = sites
        self._rng = rng
        self._windowed = bool(pane_seconds(metric))
        self._opened: Counter[int] = Counter()  # labels, by pane
        self._admitted: dict[int, set[Label]] = {}  # for panes that take no more labels

    def restart(self, sites: int) -> None:
        """Begin every stream afresh, for a coordinator that knows none of them."""
        self._sites = sites
        for table in (self.halves, self.counts, self.pending, self._opened, self._admitted):
            table.clear()

    def pane(self, at: float | None, now: float, weight: int) -> int | None:
        """The pane for an event time, or else for `now`. None after counting the elements as late."""
        if not self._windowed:
            return 0
        pane = pane_at(self.metric, now if at is None else at)
        if (at is not None and at > now + limits.SKEW_SECONDS) or self.expired(pane):
            self.losses.add_late(weight)
            return None
        self.advance(pane)
        return pane

    def advance(self, pane: int) -> None:
        """Let go of the panes that this one pushes out of the window."""
        if self.newest is not None and pane <= self.newest:
            return
        self.newest = pane
        for place in [(label, old) for label, old in self.halves if self.expired(old)]:
            del self.halves[place], self.counts[place]
        for table in (self._opened, self._admitted):
            for old in [old for old in table if self.expired(old)]:
                del table[old]
        self.losses.expire(pane - self.metric.panes + 1)

    def expired(self, pane: int) -> bool:
        return self.newest is not None and pane <= self.newest - self.metric.panes

    def route(self, label: Label, pane: int) -> Place:
        """The label's own stream, or an overflow if it cannot be admitted."""
        if label is None or label == UNSURE or (label, pane) in self.halves:
            return label, pane
        admitted = self._admitted.get(pane)
        if admitted is not None:
            return (label if label in admitted else OVERFLOW), pane
        return (label if is_own(label) and self._opened[pane] < self.metric.max_labels else UNSURE), pane

    def keeps(self, label: Label, pane: int) -> bool:
        """Whether the label has a stream of its own, or is admitted to one."""
        return label is None or (label, pane) in self.halves or label in self._admitted.get(pane, ())

    def kept_labels(self, pane: int) -> set[Label] | None:
        """None until the coordinator has said which it admits, since any label may yet turn out to be one."""
        if pane not in self._admitted:
            return None
        return self._admitted[pane] | {label for label, own in self.halves if own == pane and is_own(label)}

    def add(self, place: Place, element: Any, weight: int) -> None:
        half = self._half(place, weight)
        if half is not None and (sent := half.on_element(element, weight)):
            self.pending.setdefault(place, []).extend(sent)

    def add_batch(self, place: Place, batch: Batch) -> None:
        if len(batch) == 1:
            self.add(place, batch.elements()[0], batch.total)
        elif (half := self._half(place, batch.total)) is not None and (sent := half.on_batch(batch)):
            self.pending.setdefault(place, []).extend(sent)

    def drop(self, elements: int, pane: int) -> None:
        self.losses.drop(elements, pane if self._windowed else None)

    def admit(self, pane: int, labels: Iterable[Label]) -> None:
        if not self.expired(pane):
            self._admitted[pane] = set(labels)

    def hear(self, place: Place, messages: Sequence[Message]) -> None:
        """Raises `ValueError` for a message that the protocol does not have."""
        if (half := self.halves.get(place)) is None:
            return
        check_shapes(half.shapes, messages)
        for message in messages:
            if sent := half.on_message(message):
                self.pending.setdefault(place, []).extend(sent)

    def hand_over(self) -> None:
        """Close every stream, after it has said what it held back."""
        for place, half in self.halves.items():
            if sent := half.hand_over():
                self.pending.setdefault(place, []).extend(sent)
        self.halves.clear()

    def take(self, number: int) -> Entries:
        """The pending messages, under the number that the coordinator gave to the metric."""
        pending, self.pending = self.pending, {}
        if kind_of(self.metric).usual_type is float and isinstance(self.metric.method, str):
            for messages in pending.values():
                messages[:] = map(_shortened, messages)
        return {Key(number, *place): messages for place, messages in pending.items()}

    def snapshot(self) -> dict[str, Any]:
        """`pending` must have been taken. Admitted labels are told again on every connection."""
        streams = {place: (self.counts[place], state_of(half)) for place, half in self.halves.items()}
        return {"streams": streams, "newest": self.newest, "losses": self.losses.snapshot()}

    def restore(self, stored: Any, version: int) -> None:
        streams, self.newest, losses = fields_of(stored, "streams", streams=dict, newest=int | None, losses=dict)
        self.losses.restore(losses)
        for place, (count, state) in streams.items():
            restore(self._open(place), state, version)
            self.counts[place] = int(count)

    def _half(self, place: Place, weight: int) -> SiteProtocol | None:
        count = self.counts.get(place, 0) + weight
        if count > limits.TOTAL:
            self.drop(weight, place[1])
            return None
        self.counts[place] = count
        half = self.halves.get(place)
        if half is None:
            half = self._open(place)
            self.pending.setdefault(place, [])
        return half

    def _open(self, place: Place) -> SiteProtocol:
        label, pane = place
        protocol, setting = protocol_of(self.metric, self._sites)
        half = self.halves[place] = protocol.site(setting, self._rng)
        if is_own(label):
            self._opened[pane] += 1
        return half


def _shortened(message: Message) -> Message:
    """Whole numbers, such as milliseconds or sizes, take a third of the room as integers. Others are left unread."""
    if len(message) < 2 or type(message[1]) is not float or not message[1].is_integer():
        return message
    return tuple(
        [int(word) if type(word) is float and word.is_integer() and abs(word) < 2**32 else word for word in message]
    )
