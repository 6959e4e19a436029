"""The coordinator's protocol halves, one for each stream, and who is to be told what.

A site belongs to a stream from its first entry for it. It then hears that stream's
broadcasts, starting with the latest of each kind.
"""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import limits
from ..errors import PeerError
from ..metrics import Metric, protocol_of
from ..protocols.base import Broadcast, CoordinatorProtocol, Message
from ..protocols.reading import Reading
from ..protocols.state import restore, state_of
from ..wire.frames import Admitted, Entries, Losses, check_words
from ..wire.keys import OVERFLOW, UNSURE, Key, pane_at

Notice = tuple[int, Key, Message]  # for a site


@dataclass
class Stream:
    half: CoordinatorProtocol
    members: dict[int, dict[int, Message]] = field(default_factory=dict)  # and the latest sent to each alone, by kind
    latest: dict[int, Message] = field(default_factory=dict)  # broadcasts, by kind
    cached: Sequence[Reading] | None = None

    def readings(self) -> Sequence[Reading]:
        if self.cached is None:
            self.cached = self.half.readings()
        return self.cached


@dataclass
class Pane:
    """The first `max_labels` labels are admitted. Streams that sites opened for others count as overflow."""

    streams: dict[Any, Stream] = field(default_factory=dict)
    admitted: dict[str, None] = field(default_factory=dict)
    opened: Counter[int] = field(default_factory=Counter)  # streams, by site


@dataclass
class Track:
    """One metric."""

    metric: Metric
    panes: dict[int, Pane] = field(default_factory=dict)
    newest: int | None = None
    dropped: int = 0
    late: int = 0
    late_reports: int = 0
    version: int = 0

    def current(self, now: float) -> int:
        """The newest pane: by the clock, or with event times, by the latest event."""
        return pane_at(self.metric, now) if self.metric.time is None else self.newest or 0

    def expired(self, pane: int, now: float) -> bool:
        if self.metric.time is not None and self.newest is None:
            return False
        current = self.current(now)
        return pane <= max(current, current if self.newest is None else self.newest) - self.metric.panes


class Ledger:
    """`lock` is held while it changes, so that other threads may query."""

    def __init__(self, metrics: Sequence[Metric], sites: int, rng: np.random.Generator) -> None:
        self.metrics = metrics
        self.sites = sites
        self.tracks = [Track(metric) for metric in metrics]
        self.lock = threading.RLock()
        self._rng = rng

    def check(self, site: int, entries: Entries, losses: Losses, now: float) -> None:
        """Raise `PeerError` unless all of a report can be applied. Nothing changes."""
        if any(loss[0] >= len(self.tracks) for loss in losses):
            raise PeerError("unknown metric in a list of losses")
        opening: Counter[tuple[int, int]] = Counter()
        for key, messages in entries.items():
            track = self._check_key(key, now)
            if track.expired(key[2], now):
                continue
            pane = track.panes.get(key[2]) or Pane()
            stream = pane.streams.get(key[1]) or Stream(self._half(track))
            if site not in stream.members:
                opening[key[0], key[2]] += 1
                # A site's own first labels, then the admitted ones, and the two overflows.
                if pane.opened[site] + opening[key[0], key[2]] > 2 * track.metric.max_labels + 2:
                    raise PeerError(f"too many labels for {track.metric.name!r}")
            try:
                if stream.half.shapes is None:
                    check_words(messages)
                stream.half.check(site, messages)
            except ValueError as error:
                raise PeerError(f"wrong report for {track.metric.name!r}: {error}") from None

    def apply(self, site: int, entries: Entries, losses: Losses, now: float) -> tuple[list[Notice], Admitted]:
        """Return what single sites are to be told, and the panes that have just run out of labels."""
        notices: list[Notice] = []
        filled = []
        with self.lock:
            for index, dropped, late in losses:
                track = self.tracks[index]
                track.dropped, track.late, track.version = track.dropped + dropped, track.late + late, track.version + 1
            for key, messages in entries.items():
                track = self.tracks[key[0]]
                track.version += 1
                pane = self._pane(track, key[2], now)
                if pane is None:
                    track.late_reports += len(messages)
                    continue
                stream = pane.streams.get(key[1])
                if stream is None:
                    stream = pane.streams[key[1]] = Stream(self._half(track))
                    if type(key[1]) is str and len(pane.admitted) < track.metric.max_labels:
                        pane.admitted[key[1]] = None
                        if len(pane.admitted) == track.metric.max_labels:
                            filled.append((key[0], key[2], list(pane.admitted)))
                if site not in stream.members:
                    stream.members[site] = {}
                    pane.opened[site] += 1
                    notices += [(site, key, message) for message in stream.latest.values()]
                self._deliver(site, key, stream, messages, notices)
        return notices, filled

    def retained(self, site: int) -> tuple[list[Notice], Admitted]:
        """What a site that connects may have missed."""
        notices = [
            (site, key, message)
            for key, stream in self._streams_of(site)
            for message in (*stream.latest.values(), *stream.members[site].values())
        ]
        filled = [
            (index, number, list(pane.admitted))
            for index, track in enumerate(self.tracks)
            for number, pane in track.panes.items()
            if len(pane.admitted) == track.metric.max_labels
        ]
        return notices, filled

    def set_presence(self, site: int, present: bool) -> None:
        with self.lock:
            for key, stream in self._streams_of(site):
                stream.half.on_presence(site, present)
                self._touch(key, stream)

    def forget(self, site: int) -> None:
        with self.lock:
            for key, stream in self._streams_of(site):
                stream.half.on_forget(site)
                del stream.members[site]
                self.tracks[key[0]].panes[key[2]].opened.pop(site, None)
                self._touch(key, stream)

    def snapshot(self) -> dict[str, Any]:
        def of_pane(pane: Pane) -> dict[str, Any]:
            streams = {label: (state_of(s.half), s.members, s.latest) for label, s in pane.streams.items()}
            return {"admitted": list(pane.admitted), "streams": streams}

        tracks = [
            {
                "counters": (track.newest, track.dropped, track.late, track.late_reports),
                "panes": {number: of_pane(pane) for number, pane in track.panes.items()},
            }
            for track in self.tracks
        ]
        return {"tracks": tracks, "rng": self._rng.bit_generator.state}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for track, stored in zip(self.tracks, snapshot["tracks"], strict=True):
            track.newest, track.dropped, track.late, track.late_reports = stored["counters"]
            for number, of_pane in stored["panes"].items():
                pane = track.panes[number] = Pane(admitted=dict.fromkeys(of_pane["admitted"]))
                for label, (state, members, latest) in of_pane["streams"].items():
                    stream = pane.streams[label] = Stream(self._half(track), members, latest)
                    restore(stream.half, state)
                    pane.opened.update(list(members))
        self._rng.bit_generator.state = snapshot["rng"]

    def _check_key(self, key: Key, now: float) -> Track:
        index, label, pane = key
        if not 0 <= index < len(self.tracks):
            raise PeerError(f"unknown metric number {index}")
        metric = self.metrics[index]
        if (label is None) != (metric.by is None) or (type(label) is int and label not in (OVERFLOW, UNSURE)):
            raise PeerError(f"wrong label for {metric.name!r}")
        if not (-limits.TOTAL <= pane <= pane_at(metric, now + 2 * limits.SKEW_SECONDS) if metric.window else not pane):
            raise PeerError(f"impossible pane for {metric.name!r}; is a clock wrong?")
        return self.tracks[index]

    def _half(self, track: Track) -> CoordinatorProtocol:
        protocol, setting = protocol_of(track.metric, self.sites)
        return protocol.coordinator(setting, self._rng)

    def _pane(self, track: Track, number: int, now: float) -> Pane | None:
        if track.metric.window:
            if track.expired(number, now):
                return None
            newest = track.current(now) if track.metric.time is None else number
            if track.newest is None or newest > track.newest:
                track.newest = newest
                track.panes = {old: pane for old, pane in track.panes.items() if not track.expired(old, now)}
        return track.panes.get(number) or track.panes.setdefault(number, Pane())

    def _deliver(self, site: int, key: Key, stream: Stream, messages: Sequence[Message], notices: list[Notice]) -> None:
        stream.cached = None
        on_message = stream.half.on_message
        for message in messages:
            for effect in on_message(site, message):
                sent = effect.message
                if isinstance(effect, Broadcast):
                    stream.latest[sent[0]] = sent
                    for member, own in stream.members.items():
                        own.pop(sent[0], None)
                        notices.append((member, key, sent))
                elif effect.site in stream.members:
                    stream.members[effect.site][sent[0]] = sent
                    notices.append((effect.site, key, sent))

    def _streams_of(self, site: int) -> Iterator[tuple[Key, Stream]]:
        for index, track in enumerate(self.tracks):
            for number, pane in track.panes.items():
                if site in pane.opened:
                    for label, stream in pane.streams.items():
                        if site in stream.members:
                            yield (index, label, number), stream

    def _touch(self, key: Key, stream: Stream) -> None:
        stream.cached = None
        self.tracks[key[0]].version += 1
