"""The side of a site's link that recorders use: finding lanes, and offering them elements."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ... import limits
from ..._log import user_log
from ...protocols.base import Protocol
from ...protocols.batch import Batch
from ..clock import Clocks, SiteClock
from ..metrics import Metric, pane_seconds
from ..wire import Label, Stamp
from .catalog import Catalog
from .lanes import Lane
from .outbox import Outbox
from .reporter import Reporter
from .sender import Sender


class Inlet:
    """The base of `SiteLink`. Nothing here waits, sends or commits."""

    def __init__(self, name: str, rng: np.random.Generator, protocols: Sequence[Protocol], clocks: Clocks) -> None:
        self.name = name
        self.clock = SiteClock(clocks)
        self.met = False  # whether `metrics` are a coordinator's, from a welcome or from storage
        self.cursors: dict[str, Any] = {}
        self._catalog = Catalog(rng, protocols)
        self._reporter = Reporter(self._catalog, Outbox())
        self._sender = Sender()
        self._leaving = False
        self._changed = False  # since the last commit

    @property
    def connected(self) -> bool:
        return self._reporter.connected

    @property
    def metrics(self) -> Sequence[Metric]:
        return self._catalog.metrics()

    @property
    def configured(self) -> Sequence[Metric]:
        """The metrics that the coordinator's operator gave, as opposed to those that sites declared."""
        return self._catalog.metrics(only_configured=True)

    @property
    def revision(self) -> int:
        """When this has changed, look lanes up again: a name may mean another one now."""
        return self._catalog.revision

    @property
    def dropped(self) -> int:
        return self._catalog.given_up + sum(lane.losses.ever_dropped for lane in self._catalog.lanes.values())

    @property
    def problems(self) -> Mapping[tuple[str, str], int]:
        """All that was rejected or given up in this process, by name and cause."""
        return self._catalog.ever_rejected

    def lane(self, name: str) -> Lane | None:
        return self._catalog.lane(name, self.clock.now())

    def declare(self, metric: Metric) -> Lane:
        """The lane takes elements at once. Declaring the same metric again gives the same lane."""
        return self._catalog.declare(metric, self.clock.now())

    def offer(self, lane: Lane, batch: Batch, label: Label, at: float | None, when: float) -> None:
        """Take elements that were recorded when `clock.steady()` read `when`. `at` is their own time, if any."""
        if lane.refused or self._leaving:
            self.give_up(lane.metric.name, lane.trouble or "recorded after the site had closed", batch.total)
            return
        had_dropped = lane.losses.ever_dropped
        lane.add(batch, label, at, when + self.clock.offset + (0 if at is None else max(0, self.clock.lag)))
        self._touch(lane)
        if self._catalog.queues.bytes > (limits.QUEUE_BYTES if self.connected else limits.OFFLINE_QUEUE_BYTES):
            self._reporter.feed(paced=False)
        if lane.losses.ever_dropped and not had_dropped:
            user_log.warning("a buffer is full, so elements are being dropped", site=self.name, metric=lane.metric.name)

    def kept_labels(self, lane: Lane, at: float | None = None) -> Collection[Label] | None:
        """The labels that have a stream of their own, or None while there is room for more."""
        return lane.kept_labels(at, self.clock.now())

    def drop(self, lane: Lane, elements: int) -> None:
        """Count elements that belong to a metric but found no room. They widen its bounds."""
        lane.drop(elements, self.clock.now())
        self._touch(lane)

    def reject(self, name: str, cause: str, times: int = 1) -> None:
        """Count calls or samples that became no element. The coordinator shows them by name and cause."""
        self._catalog.reject(name, cause, times)

    def give_up(self, name: str, cause: str, elements: int) -> None:
        """Like `reject`, for sound elements that have nowhere to go. They count in `dropped` too."""
        self._catalog.give_up(name, cause, elements)

    def move_cursor(self, source: str, cursor: Any) -> None:
        self.cursors[source] = cursor
        self._changed = True

    def inherit(self, parent: "Inlet") -> None:
        """In a forked child: know the parent's metrics, declarations and time, and nothing that it recorded."""
        self.met = parent.met
        self.clock.offset = parent.clock.offset
        self._catalog.inherit(parent._catalog, self.clock.now())

    def _touch(self, lane: Lane) -> None:
        self._catalog.active[lane] = None
        self._changed = True
        if self.connected and pane_seconds(lane.metric) and self.clock.disturbed:
            self._sender.parts.append(Stamp(self.clock.stamp()))
