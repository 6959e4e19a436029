"""A site's protocol halves, one for each stream, and the rules that say which stream an element joins."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import limits
from ..metrics import Metric, protocol_of
from ..protocols.base import Message, SiteProtocol
from ..protocols.batch import Batch
from ..protocols.shapes import check_shapes
from ..protocols.state import restore, state_of
from ..wire.frames import Admitted, Entries, Losses
from ..wire.keys import OVERFLOW, UNSURE, Key, pane_at


class SiteStreams:
    """What the halves want sent gathers in `pending`. A new stream has an entry there even without a message."""

    def __init__(self, metrics: Sequence[Metric], sites: int, rng: np.random.Generator) -> None:
        self.metrics = metrics
        self.sites = sites
        self.halves: dict[Key, SiteProtocol] = {}
        self.counts: dict[Key, int] = {}
        self.pending: dict[Key, list[Message]] = {}
        self.losses: dict[int, list[int]] = {}  # not reported yet
        self._rng = rng
        self._numeric = {index for index, it in enumerate(metrics) if it.kind == "rank" and isinstance(it.method, str)}
        self._newest: dict[int, int] = {}
        self._opened: Counter[tuple[int, int]] = Counter()  # labels, by metric and pane
        self._admitted: dict[tuple[int, int], set[str]] = {}

    def pane(self, index: int, at: float | None, now: float, weight: int) -> int | None:
        """The pane for this time, or None after counting the elements as late."""
        metric = self.metrics[index]
        if not metric.window:
            return 0
        pane = pane_at(metric, now if at is None else at)
        if (at is not None and at > now + limits.SKEW_SECONDS) or self.expired(index, pane):
            self.lose(index, late=weight)
            return None
        if pane > self._newest.get(index, pane - 1):
            self._newest[index] = pane
            self._expire(index)
        return pane

    def expired(self, index: int, pane: int) -> bool:
        return pane <= self._newest.get(index, pane) - self.metrics[index].panes

    def route(self, key: Key) -> Key:
        """The stream itself, or an overflow if its label cannot be admitted."""
        index, label, pane = key
        if label is None or key in self.halves:
            return key
        admitted = self._admitted.get((index, pane))
        if admitted is not None:
            return key if label in admitted else (index, OVERFLOW, pane)
        return key if self._opened[index, pane] < self.metrics[index].max_labels else (index, UNSURE, pane)

    def add(self, key: Key, element: Any, weight: int) -> None:
        half = self._half(key, weight)
        if half is not None and (sent := half.on_element(element, weight)):
            self.pending.setdefault(key, []).extend(sent)

    def add_batch(self, key: Key, batch: Batch) -> None:
        if len(batch) == 1:
            self.add(key, batch.elements()[0], batch.total)
        elif (half := self._half(key, batch.total)) is not None and (sent := half.on_batch(batch)):
            self.pending.setdefault(key, []).extend(sent)

    def hear(self, entries: Entries, admitted: Admitted = ()) -> None:
        """Raises `ValueError` for a message that the protocol does not have."""
        for index, pane, labels in admitted:
            if 0 <= index < len(self.metrics) and not self.expired(index, pane):
                self._admitted[index, pane] = set(labels)
        for key, messages in entries.items():
            if (half := self.halves.get(key)) is not None:
                check_shapes(half.shapes, messages)
                for message in messages:
                    if sent := half.on_message(message):
                        self.pending.setdefault(key, []).extend(sent)

    def lose(self, index: int, dropped: int = 0, late: int = 0) -> None:
        before = self.losses.get(index, (index, 0, 0))
        self.losses[index] = [index, min(before[1] + dropped, limits.TOTAL), min(before[2] + late, limits.TOTAL)]

    def take(self) -> tuple[Entries, Losses]:
        for key, messages in self.pending.items():
            if key[0] in self._numeric:
                messages[:] = map(_shortened, messages)
        taken = self.pending, list(self.losses.values())
        self.pending, self.losses = {}, {}
        return taken

    def snapshot(self) -> dict[str, Any]:
        """`pending` must have been taken. Admitted labels are told again on every connection."""
        streams = {key: (self.counts[key], state_of(half)) for key, half in self.halves.items()}
        return {"streams": streams, "newest": self._newest, "losses": self.losses}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._newest, self.losses = snapshot["newest"], snapshot["losses"]
        for key, (count, state) in snapshot["streams"].items():
            restore(self._open(key), state)
            self.counts[key] = count

    def _half(self, key: Key, weight: int) -> SiteProtocol | None:
        count = self.counts.get(key, 0) + weight
        if count > limits.TOTAL:
            self.lose(key[0], dropped=weight)
            return None
        self.counts[key] = count
        half = self.halves.get(key)
        if half is None:
            half = self._open(key)
            self.pending.setdefault(key, [])
        return half

    def _open(self, key: Key) -> SiteProtocol:
        protocol, setting = protocol_of(self.metrics[key[0]], self.sites)
        half = self.halves[key] = protocol.site(setting, self._rng)
        if type(key[1]) is str:
            self._opened[key[0], key[2]] += 1
        return half

    def _expire(self, index: int) -> None:
        tables: tuple[dict[Any, Any], ...] = (self.halves, self.counts, self._opened, self._admitted)
        for table in tables:
            for key in [key for key in table if key[0] == index and self.expired(index, key[-1])]:
                del table[key]


def _shortened(message: Message) -> Message:
    """Whole numbers, such as milliseconds or sizes, take a third of the room as integers. Others are left unread."""
    if len(message) < 2 or type(message[1]) is not float or not message[1].is_integer():
        return message
    return tuple(
        [int(word) if type(word) is float and word.is_integer() and abs(word) < 2**32 else word for word in message]
    )
