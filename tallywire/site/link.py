"""A site's end of its link, without I/O.

Batches wait in a queue, go through the protocols, and leave as numbered reports. The queue
paces a fast producer: a stream grows by at most half until all is acknowledged, so the
site hears of the coordinator's larger step before it has spent much on its own small one.
Waiting never loses anything. A full queue goes through the protocols at once, and only a
full outbox drops elements, which are counted.

With storage, the protocols' state, the reports and the caller's `cursors` are committed
together before any report is sent, so a restart continues the same sequence.
"""

import os
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .. import limits
from .._log import log
from ..errors import ConfigError, PeerError, Refused, StateError
from ..metrics import Metric, from_dict
from ..metrics.elements import pieces
from ..protocols.base import Protocol
from ..protocols.batch import Batch
from ..storage.packing import pack, unpack
from ..storage.store import Storage, check_configuration
from ..wire import frames
from ..wire.frames import Hello, Welcome
from ..wire.keys import UNSURE, Key
from .outbox import Outbox
from .streams import SiteStreams

_FIRST_ALLOWANCE = 128  # elements of a new stream before the first acknowledgement
_OVERHEAD = 400  # what a queued batch costs in memory beside its elements
_CLOCK_NOISE = 1.0  # a smaller difference between two clocks may be just the network's delay


class SiteLink:
    def __init__(
        self, name: str, rng: np.random.Generator, protocols: Sequence[Protocol] = (), storage: Storage | None = None
    ) -> None:
        self.name = name
        self.streams: SiteStreams | None = None
        self.configuration: dict[str, Any] = {}
        self.outbox = Outbox()
        self.connected = False
        self.heard = 0  # frames on this connection
        self.offset = 0.0  # the coordinator's clock less ours
        self.dropped = 0
        self.new_runs = 0
        self.cursors: dict[str, Any] = {}
        self.queued_bytes = 0
        self._rng = rng
        self._protocols = tuple(protocols)
        self._storage = storage
        self._incarnation = os.urandom(8)
        self._run = b""
        self._queue: dict[Key, deque[tuple[Batch, int]]] = {}
        self._ceilings: dict[Key, int] = {}  # how far each stream may grow until all is acknowledged
        self._unsealed = 0  # elements taken in since the last report
        self._unsaved: list[bytes] = []
        self._changed = False  # since the last commit
        if storage is not None:
            self._recover(*storage.load())

    @property
    def metrics(self) -> Sequence[Metric]:
        return self.streams.metrics if self.streams else ()

    @property
    def delivered(self) -> bool:
        """Whether the coordinator has acknowledged all that the protocols have to say."""
        return not (self._queue or self.outbox or (self.streams and (self.streams.pending or self.streams.losses)))

    def undelivered(self) -> int:
        """The number of elements that are queued, or stand behind unacknowledged reports."""
        return self.outbox.elements + sum(batch.total for waiting in self._queue.values() for batch, _ in waiting)

    def hello(self, token: str) -> bytes:
        outbox = self.outbox
        return frames.hello(Hello("site", token, self.name, self._incarnation, self._run, outbox.acked, outbox.sealed))

    def receive(self, payload: bytes, now: float) -> None:
        """Raises `Refused` or `PeerError`, after which the connection is over."""
        try:
            if self.connected:
                self._hear(payload)
            else:
                self._join(frames.parse_welcome(payload), now)
        except Refused as refusal:
            if refusal.code == "unknown":
                log.warning(str(refusal), site=self.name, undelivered=self.outbox.elements)
                self.new_runs += 1
                self.start_over()
            raise
        self.heard += 1

    def disconnect(self) -> None:
        self.connected, self.heard = False, 0
        self.outbox.rewind()

    def start_over(self) -> None:
        """Become a new incarnation. Queued elements stay; what the protocols had taken in belongs to the old one."""
        self._incarnation, self._run = os.urandom(8), b""
        self._reset(self.metrics, self.configuration.get("sites", 1))

    def configure(self, configuration: dict[str, Any]) -> None:
        """Adopt the coordinator's `sites` and `metrics`. Queued elements follow their metric, if it is still alike."""
        configuration, metrics = _shared(pack(configuration), self._protocols)
        places = {_identity(metric): index for index, metric in enumerate(metrics)}
        queue, self._queue = self._queue, {}
        for (index, label, pane), waiting in queue.items():
            if (place := places.get(_identity(self.metrics[index]))) is not None:
                self._queue[place, label, pane] = waiting
            else:
                self.dropped += sum(batch.total for batch, _ in waiting)
                self.queued_bytes -= sum(size for _, size in waiting)
        self.configuration = configuration
        self._reset(metrics, configuration["sites"])

    def offer(self, index: int, batch: Batch, label: str | None, at: float | None, now: float) -> None:
        """Queue elements that were recorded at `now` by our clock."""
        assert self.streams is not None
        self._changed = True
        pane = self.streams.pane(index, at, now + self.offset, batch.total)
        if pane is None:
            return
        for piece, size in pieces(batch):
            self._queue.setdefault((index, label, pane), deque()).append((piece, size + _OVERHEAD))
            self.queued_bytes += size + _OVERHEAD
            if self.queued_bytes > (limits.QUEUE_BYTES if self.connected else limits.OFFLINE_QUEUE_BYTES):
                self._feed(paced=False)

    def drop(self, index: int, elements: int) -> None:
        assert self.streams is not None
        if not self.dropped:
            log.warning("a buffer is full, so elements are being dropped", site=self.name)
        self.dropped += elements
        self.streams.lose(index, dropped=elements)

    def move_cursor(self, source: str, cursor: Any) -> None:
        self.cursors[source], self._changed = cursor, True

    def pump(self, *, paced: bool = True) -> None:
        """Do what can be done now. Call it after anything has happened."""
        if self.streams is None:
            return
        if self._storage is not None or not paced:
            self._feed(paced=False)
        self.advance()
        self._seal()
        if self._storage is not None and self._run and (self._changed or self._unsaved):
            self._commit(self._storage)

    def advance(self) -> None:
        """Put as much of the queue through the protocols as the pace allows. Nothing is committed."""
        while self._queue and self.connected:
            if not self.outbox:
                self._ceilings.clear()
            self._feed(paced=True)
            if self.outbox:
                return

    @property
    def sendable(self) -> bool:
        return self.connected and self.outbox.sendable and not self._unsaved

    def take(self) -> bytes:
        return self.outbox.take() if self.sendable else b""

    def _feed(self, *, paced: bool) -> None:
        streams = self.streams
        assert streams is not None
        for key, waiting in list(self._queue.items()):
            routed = streams.route(key)
            if paced and routed[1] == UNSURE and (streams.pending or self.outbox):
                continue  # the acknowledgement will bring the admitted labels
            count, allowance = streams.counts.get(routed, 0), limits.TOTAL
            if paced:
                allowance = self._ceilings.setdefault(routed, count + max(_FIRST_ALLOWANCE, count // 2)) - count
            while waiting and allowance > 0:
                batch, size = waiting.popleft()
                if batch.total > allowance and (cut := max(1, int(batch.entry(allowance)))) < len(batch):
                    rest = size * (len(batch) - cut) // len(batch)
                    waiting.appendleft((batch.entries(cut, len(batch)), rest))
                    batch, size = batch.entries(0, cut), size - rest
                self.queued_bytes -= size
                allowance -= batch.total if paced else 0
                self._add(routed, batch, size)
            if not waiting:
                del self._queue[key]
        self._seal()

    def _add(self, key: Key, batch: Batch, size: int) -> None:
        assert self.streams is not None
        if self.outbox.size > limits.OUTBOX_BYTES:
            self.drop(key[0], batch.total)
        elif not self.streams.expired(key[0], key[2]):
            self.streams.add_batch(key, batch)
            self._unsealed += batch.total
            if size > limits.FRAME_TARGET:
                self._seal()

    def _seal(self) -> None:
        streams = self.streams
        # Losses alone would add to a full outbox for ever; they go with the first report after it.
        if streams and (streams.pending or (streams.losses and self.outbox.size <= limits.OUTBOX_BYTES)):
            sealed = self.outbox.seal(*streams.take(), self._unsealed)
            self._unsealed = 0
            if self._storage is not None:
                self._unsaved += sealed

    def _join(self, welcome: Welcome, now: float) -> None:
        configuration = {"sites": welcome.sites, "metrics": welcome.metrics}
        if configuration != self.configuration:
            if self._storage is not None and self.configuration:
                check_configuration(self.configuration, configuration)
            try:
                self.configure(configuration)
            except ConfigError as error:
                raise ConfigError(f"cannot track the coordinator's metrics: {error} (see protocols=)") from None
        self.outbox.acknowledge(welcome.acked)
        self._changed = self._changed or self._run != welcome.run
        self._run, self.connected = welcome.run, True
        self.offset = welcome.now - now if abs(welcome.now - now) > _CLOCK_NOISE else 0.0

    def _hear(self, payload: bytes) -> None:
        assert self.streams is not None
        acked, entries, admitted = frames.parse_news(payload)
        self.outbox.acknowledge(acked)
        try:
            self.streams.hear(entries, admitted)
        except ValueError as error:
            raise PeerError(f"wrong message from the coordinator: {error}") from None

    def _reset(self, metrics: Sequence[Metric], sites: int) -> None:
        self.dropped += self.outbox.elements
        self.outbox, self._unsaved, self._unsealed = Outbox(), [], 0
        self.streams = SiteStreams(metrics, sites, self._rng) if metrics else None

    def _commit(self, storage: Storage) -> None:
        assert self.streams is not None
        snapshot = {
            "name": self.name,
            "configuration": self.configuration,
            "incarnation": self._incarnation,
            "run": self._run,
            "sealed": self.outbox.sealed,
            "offset": self.offset,
            "cursors": self.cursors,
            "streams": self.streams.snapshot(),
        }
        storage.write(self._unsaved, pack(snapshot), keep=len(self.outbox))
        self._unsaved, self._changed = [], False

    def _recover(self, snapshot: bytes, reports: Sequence[bytes]) -> None:
        if not snapshot:
            return
        stored = unpack(snapshot)
        if stored["name"] != self.name:
            raise StateError(f"the stored state belongs to the site {stored['name']!r}, not {self.name!r}")
        self.configure(stored["configuration"])
        assert self.streams is not None
        self.streams.restore(stored["streams"])
        self._incarnation, self._run = stored["incarnation"], stored["run"]
        self.offset, self.cursors = stored["offset"], stored["cursors"]
        self.outbox = Outbox(stored["sealed"] - len(reports))
        for report in reports:
            self.outbox.append(report)


@lru_cache(maxsize=8)
def _shared(packed: bytes, protocols: tuple[Protocol, ...]) -> tuple[dict[str, Any], Sequence[Metric]]:
    """The thousands of sites of a swarm hold one copy between them."""
    configuration = unpack(packed)
    return configuration, tuple(from_dict(options, protocols) for options in configuration["metrics"])


def _identity(metric: Metric) -> tuple[Any, ...]:
    return metric.name, metric.kind, metric.by, metric.window
