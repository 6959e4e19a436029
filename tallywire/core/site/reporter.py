"""From the lanes' queues, through their protocols, to numbered reports in the outbox.

Waiting never loses anything. A full queue goes through the protocols at once, and only a full
outbox drops elements, which are counted.
"""

from collections.abc import Sequence

from ... import limits
from ...protocols.base import Message
from ..wire import Key, News
from .catalog import Catalog
from .lanes import PanedLane, Queued
from .outbox import Outbox
from .paned import Place


class Reporter:
    """It serves one incarnation of a site."""

    def __init__(self, catalog: Catalog, outbox: Outbox) -> None:
        self.outbox = outbox
        self.connected = False
        self.saved = outbox.sealed  # the reports up to here are in storage as they are now
        self._catalog = catalog
        self._unsealed = 0  # elements taken in since the last report
        self._pruned: list[int | None] = []  # each lane's newest pane when the outbox was last pruned

    @property
    def queued(self) -> bool:
        """Whether batches wait for an acknowledgement."""
        return bool(self._catalog.queues.bytes) and any(lane.queue for lane in self._lanes())

    def advance(self) -> None:
        """Put as much of the queues through the protocols as the pace allows."""
        while self.connected and self.queued:
            if not self.outbox:
                for lane in self._lanes():
                    lane.lift_ceilings()
            self.feed(paced=True)
            if self.outbox:
                return

    def feed(self, *, paced: bool) -> None:
        for lane in self._lanes():
            lane.feed(self._take, paced=paced, settled=not self.outbox)
        self.seal()

    def hear(self, news: News) -> None:
        """Raises `ValueError` for a message that a protocol does not have."""
        self.outbox.acknowledge(news.acked)
        for admitted in news.admitted:
            self._catalog.hear_admitted(admitted)
        for key, messages in news.entries.items():
            if isinstance(lane := self._catalog.numbered(key.number), PanedLane):
                lane.streams.hear((key.label, key.pane), messages)
                self._catalog.active[lane] = None

    def hand_over(self) -> None:
        for lane in self._catalog.lanes.values():
            if isinstance(lane, PanedLane) and lane.streams.halves and not lane.queue:
                lane.streams.hand_over()
                self._catalog.active[lane] = None

    def seal(self) -> None:
        """Put all that the lanes have to say into the next report."""
        entries: dict[Key, Sequence[Message]] = {}
        losses = []
        lazy = True
        # During an outage losses alone would add to the outbox for ever, so they wait for its end.
        with_losses = self.connected and self.outbox.size <= limits.OUTBOX_BYTES
        for lane in self._catalog.active:
            if lane.binding is None:
                continue
            if isinstance(lane, PanedLane) and lane.streams.pending:
                entries |= lane.streams.take(lane.binding.number)
                lazy = lazy and bool(lane.metric.over)
            if with_losses and lane.losses:
                losses.append(lane.losses.take(lane.binding.number))
        problems = self._catalog.take_problems() if with_losses else []
        if entries or losses or problems:
            self.outbox.seal(entries, losses, problems, self._unsealed, lazy=lazy)
            self._unsealed = 0

    def prune(self) -> None:
        """Between connections: keep only what the coordinator can still use."""
        newest = [lane.streams.newest for lane in self._catalog.lanes.values() if isinstance(lane, PanedLane)]
        if newest != self._pruned and self.outbox.sealed > self.outbox.exposed:  # else no pane has expired since
            self._pruned = newest
            self.outbox.prune(self._expired)
            self.saved = min(self.saved, self.outbox.acked)

    def _expired(self, key: Key) -> bool:
        lane = self._catalog.numbered(key.number)
        return isinstance(lane, PanedLane) and lane.streams.expired(key.pane)

    def _lanes(self) -> list[PanedLane]:
        return [lane for lane in self._catalog.active if isinstance(lane, PanedLane) and lane.binding is not None]

    def _take(self, lane: PanedLane, place: Place, queued: Queued) -> None:
        batch = queued.batch
        _, pane = place
        if self.outbox.size > limits.OUTBOX_BYTES:
            lane.streams.drop(batch.total, pane)
            return
        lane.streams.add_batch(place, batch)
        self._unsealed += batch.total
        if not self.connected and lane.metric.time is None:
            lane.losses.hold(batch.total, pane)
        if queued.size > limits.FRAME_TARGET:
            self.seal()
