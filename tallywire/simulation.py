"""The paper's model: every message is delivered before the next element arrives. No event loop is involved."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from . import limits
from ._seeds import generator
from .answers.engine import Engine
from .answers.source import Answers
from .coordinator.ledger import Ledger
from .errors import InvalidValue
from .metrics import Metric, checked, whole
from .protocols.base import Message, words
from .protocols.batch import Batch
from .protocols.state import space
from .site.recorder import Recorder
from .site.streams import SiteStreams
from .wire import frames
from .wire.keys import Key, Traffic, unknown_metric


class _InstantRecorder(Recorder):
    __slots__ = ("_index", "_key", "_simulation", "_site")

    def __init__(self, simulation: "Simulation", site: "SimulatedSite", index: int) -> None:
        self._simulation, self._site, self._index = simulation, site, index
        self._metric = simulation.metrics[index]
        self._key = None if self._metric.by or self._metric.window else (index, None, 0)

    def _one(self, element: Any, weight: int, label: str | None, at: float | None) -> None:
        streams = self._site._streams
        with self._simulation._lock:
            if key := self._key or self._route(label, at, weight):
                streams.add(key, element, weight)
            if streams.pending or streams.losses:
                self._simulation._deliver(self._site)

    def _many(self, batch: Batch, label: str | None, at: float | None) -> None:
        with self._simulation._lock:
            if key := self._key or self._route(label, at, batch.total):
                self._site._streams.add_batch(key, batch)
            self._simulation._deliver(self._site)

    def _route(self, label: str | None, at: float | None, weight: int) -> Key | None:
        pane = self._site._streams.pane(self._index, at, self._simulation._engine.clock(), weight)
        return None if pane is None else self._site._streams.route((self._index, label, pane))


class SimulatedSite:
    def __init__(self, simulation: "Simulation", number: int, streams: SiteStreams) -> None:
        self._number = number
        self._streams = streams
        self._reports = 0
        self._recorders = {
            metric.name: _InstantRecorder(simulation, self, index) for index, metric in enumerate(streams.metrics)
        }

    def __getitem__(self, name: str) -> Recorder:
        try:
            return self._recorders[name]
        except KeyError:
            raise unknown_metric(name, self._recorders) from None

    @property
    def space(self) -> int:
        """The words of protocol state that the site holds now."""
        return space(list(self._streams.halves.values()))


class Simulation(Answers):
    """`sites` sites and a coordinator. A seed repeats a run exactly. `clock` gives the arrival time for windows.

    `traffic.bytes` counts the frames and acknowledgements that a real link would carry, without its hello.
    """

    def __init__(
        self,
        metrics: Iterable[Metric],
        sites: int,
        seed: int | None = None,
        *,
        clock: Callable[[], float] = time.time,
    ) -> None:
        tracked, count = checked(metrics), whole(sites, limits.SITES, "sites")
        self._ledger = Ledger(tracked, count, generator(seed, 0))
        self._lock = self._ledger.lock
        self._engine = Engine(self._ledger, clock, tuple)
        self._messages = self._words = self._bytes = 0
        self.sites: Sequence[SimulatedSite] = [
            SimulatedSite(self, number, SiteStreams(tracked, count, generator(seed, 1, number)))
            for number in range(count)
        ]

    @property
    def traffic(self) -> Traffic:
        return Traffic(self._messages, self._words, self._bytes)

    def _deliver(self, sender: SimulatedSite) -> None:
        speaking = deque([sender])
        while speaking:
            site = speaking.popleft()
            entries, losses = site._streams.take()
            if not (entries or losses):
                continue
            site._reports += 1
            try:
                self._count(frames.report(site._reports, entries, losses), entries)
            except (TypeError, ValueError, OverflowError) as error:
                raise InvalidValue(f"a protocol's message cannot be encoded: {error}") from None
            notices, admitted = self._ledger.apply(site._number, entries, losses, self._engine.clock())
            told: dict[int, dict[Key, list[Message]]] = {n: {} for n in range(len(self.sites))} if admitted else {}
            told[site._number] = {}
            for number, key, message in notices:
                told.setdefault(number, {}).setdefault(key, []).append(message)
            for number, news in told.items():
                listener = self.sites[number]
                self._count(frames.news(site._reports if listener is site else 0, news, admitted), news)
                if news or admitted:
                    listener._streams.hear(news, admitted)
                    speaking.append(listener)

    def _count(self, frame: bytes, entries: frames.Entries) -> None:
        self._bytes += len(frame)
        for messages in entries.values():
            self._messages += len(messages)
            self._words += sum(map(words, messages))
