"""A run is one life of a coordinator's state. Sites change it by three events, which can be replayed.

A numbered report is applied if it is the next in its incarnation's sequence, and ignored if it
is an old one.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import limits
from ...errors import ConfigError, PeerError
from ...protocols.base import Protocol, words
from ...protocols.state import fields_of, recovering
from ..clock import Bookmark, CoordinatorClock
from ..metrics import Metric, from_dict
from ..storage import Storage, pack
from ..storage.migrations import coordinator_state
from ..wire import (
    BundlePart,
    Declare,
    Meter,
    Numbered,
    Report,
    Retire,
    Stamp,
    Sync,
    Update,
    is_bundle,
    parse_bundle,
    parse_report,
)
from .acknowledged import Replies
from .format1 import FixedMetrics
from .metrics import MetricRegistry
from .replicated import Updates
from .sites import CONNECTED, DISCONNECTED, Member, SiteRegistry


@dataclass
class FrameEffects:
    """The account of what a frame has done, and what it asks for."""

    replies: Replies = field(default_factory=Replies)
    declared: dict[int, Metric | str] = field(default_factory=dict)  # by serial number; text is a refusal
    questions: list[Stamp | Sync] = field(default_factory=list)
    changed: bool = False  # whether it belongs in the journal
    acknowledge: bool = False
    goodbye: bool = False
    retire: bool = False
    messages: int = 0
    words: int = 0


class Run:
    """The metrics and sites of one life of a coordinator's state. Its callers hold the lock of `metrics`."""

    def __init__(self, rng: np.random.Generator, protocols: Iterable[Protocol] = ()) -> None:
        self.name = os.urandom(8)
        self.metrics = MetricRegistry(rng, protocols)
        self.sites = SiteRegistry()

    def join(self, name: str, incarnation: bytes, origin: bytes, version: int, now: float) -> Member:
        member = self.sites.find(name, incarnation)
        if member is None:
            member = self.sites.add(name, incarnation, FixedMetrics.of(self.metrics) if version == 1 else None)
        previous = self.sites.with_origin(origin)
        if previous is not None and previous is not member:
            self.metrics.transfer(previous.number, member.number)
        member.version = version
        self.sites.connect(member, origin, now)
        self.metrics.set_presence(member.number, True, now)
        for number in member.fixed.numbers if member.fixed else ():
            if number in self.metrics.variants:
                self.metrics.variants[number].users.add(member.number)
        return member

    def receive(self, member: Member, payload: bytes, now: float, latest: float = math.inf) -> FrameEffects:
        """Apply a frame wholly, or raise `PeerError` and change nothing. No element may be dated after `latest`."""
        parts: list[BundlePart] = (
            parse_bundle(payload) if member.version > 1 and is_bundle(payload) else [Numbered(payload)]
        )
        effects = FrameEffects(retire=any(isinstance(part, Retire) for part in parts))
        report = self._checked_report(member, parts, effects, now, latest)
        declarations = [part for part in parts if isinstance(part, Declare)]
        if not all(0 <= part.serial < limits.DECLARATIONS for part in declarations):
            raise PeerError(f"a site may declare {limits.DECLARATIONS:,} metrics")
        if len(parts) > 1 or not isinstance(parts[0], Numbered):
            Updates(self.metrics.numbered, member.number, member.context, parts, now).apply()
            effects.questions = [part for part in parts if isinstance(part, Stamp | Sync)]
            effects.changed = any(not isinstance(part, Numbered | Stamp | Sync) for part in parts)
            told = [len(part.message) for part in parts if isinstance(part, Update)]
            effects.messages = len(told)
            effects.words = sum(told)
        if report is not None:
            effects.replies = self.metrics.apply(member.number, report, now)
            effects.changed = True
            member.applied = report.number
            for messages in report.entries.values():
                effects.messages += len(messages)
                effects.words += sum(map(words, messages))
        effects.declared = {part.serial: self._declare(member, part.options, now) for part in declarations}
        return effects

    def part(self, member: Member, status: str, retired: bool, now: float) -> None:
        self.sites.part(member, status, now, retired=retired)
        self.metrics.set_presence(member.number, False, now)
        if retired:
            self.metrics.retire(member.number)
        while (surplus := self.sites.surplus(self.metrics.planned_sites)) is not None:
            self.forget(surplus, now)

    def forget(self, member: Member, now: float) -> None:
        assert member.status != CONNECTED
        self.sites.remove(member)
        self.metrics.forget(member.number, now)

    def _checked_report(
        self, member: Member, parts: list[BundlePart], effects: FrameEffects, now: float, latest: float
    ) -> Report | None:
        """The frame's numbered report, unless it has none that is new."""
        if not parts:
            raise PeerError("bad frame: it is empty")
        numbered = [part for part in parts if isinstance(part, Numbered)]
        if not numbered:
            return None
        if len(numbered) > 1:
            raise PeerError("bad frame: a bundle may hold one numbered report")
        report = parse_report(numbered[0].payload)
        if report is None:
            effects.goodbye = True
            return None
        if not 0 < report.number <= member.applied + 1:
            raise PeerError(f"report {report.number} cannot follow report {member.applied}")
        effects.acknowledge = not numbered[0].lazy
        if report.number <= member.applied:
            return None
        if member.fixed:
            report = member.fixed.renumbered(report)
        self.metrics.check(member.number, report, now, min(latest, limits.LATEST_SECONDS))
        return report

    def _declare(self, member: Member, options: dict[str, Any], now: float) -> Metric | str:
        try:
            metric = from_dict(options, self.metrics.protocols.values())
            self.metrics.declare(metric, member.number, now)
        except ConfigError as error:
            refusal = f"its declaration was refused: {error}"[: limits.CAUSE_CHARS]
            self.metrics.add_problem(str(options.get("name"))[: limits.NAME_CHARS], refusal, 0, now)
            return refusal
        return metric


class Journal:
    """The stored form of a run: a snapshot, and the events since. Without storage it keeps nothing."""

    def __init__(self, run: Run, meter: Meter, clock: CoordinatorClock, storage: Storage | None) -> None:
        self.storage = storage
        self._run = run
        self._meter = meter
        self._clock = clock
        self._events: list[list[Any]] = []
        self._wants_snapshot = False
        self._journal_bytes = 0
        self._snapshot_bytes = 0

    @property
    def uncommitted(self) -> bool:
        return self.storage is not None and (bool(self._events) or self._wants_snapshot)

    def joined(self, member: Member, now: float) -> None:
        self._record("join", member.name, member.incarnation, member.origin, member.version, now)

    def received(self, member: Member, payload: bytes, now: float) -> None:
        self._record("frame", member.number, payload, now)

    def parted(self, member: Member, status: str, retired: bool, now: float) -> None:
        self._record("part", member.number, status, retired, now)

    def changed_otherwise(self) -> None:
        """Something rare has happened that is no event, so the next commit writes a snapshot."""
        self._wants_snapshot = True

    def commit(self) -> None:
        """It may run in a thread, as long as nothing else changes the run meanwhile."""
        if self.storage is None or not self.uncommitted:
            return
        record = pack({"events": self._events, **self._readings()})
        self._events = []
        self._journal_bytes += len(record)
        if not self._wants_snapshot and self._journal_bytes <= max(limits.JOURNAL_BYTES, self._snapshot_bytes):
            self.storage.write([record])
            return
        run = self._run
        with run.metrics.lock:
            state = {"run": run.name, "roster": run.sites.snapshot(), "ledger": run.metrics.snapshot()}
            snapshot = pack(state | self._readings())
        self.storage.write([], snapshot, keep=0)
        self._wants_snapshot = False
        self._journal_bytes = 0
        self._snapshot_bytes = len(snapshot)

    def recover(self) -> None:
        """Load what is stored. Sites that were connected then are disconnected now."""
        if self.storage is None:
            return
        snapshot, records = self.storage.load()
        if not snapshot:
            return
        run = self._run
        with recovering():
            stored, journal = coordinator_state(snapshot, records, self.storage.version)
            run.name, roster, ledger, traffic, clock = fields_of(
                stored, "coordinator", run=bytes, roster=dict, ledger=dict, traffic=list, clock=tuple | None
            )
            run.sites.restore(roster, self._clock.now())
            run.metrics.restore(ledger, self.storage.version)
            for record in journal:
                events, traffic, clock = fields_of(record, "journal", events=list, traffic=list, clock=tuple | None)
                for kind, *fields in events:
                    self._replay(kind, fields)
            self._meter.messages, self._meter.words, self._meter.bytes = map(int, traffic)
            if clock is not None:
                self._clock.resume(Bookmark(*clock))
            for member in [member for member in run.sites.members.values() if member.status == CONNECTED]:
                run.part(member, DISCONNECTED, False, self._clock.now())

    def _record(self, *event: Any) -> None:
        if self.storage is not None:
            self._events.append(list(event))

    def _readings(self) -> dict[str, Any]:
        return {"traffic": list(self._meter.traffic), "clock": tuple(self._clock.bookmark())}

    def _replay(self, kind: str, fields: list[Any]) -> None:
        run = self._run
        match kind, fields:
            case "join", [str(name), bytes(incarnation), bytes(origin), int(version), float(now)]:
                run.join(name, incarnation, origin, version, now)
            case "frame", [int(number), bytes(payload), float(now)]:
                run.receive(run.sites.members[number], payload, now)
            case "part", [int(number), str(status), bool(retired), float(now)] if status != CONNECTED:
                run.part(run.sites.members[number], status, retired, now)
            # Format 1 named a member by its name and incarnation, and gave only reports a time.
            case "join 1", [name, incarnation]:
                self._replay("join", [name, incarnation, b"", 1, self._clock.now()])
            case "report 1", [name, incarnation, payload, now]:
                self._replay("frame", [self._number(name, incarnation), payload, float(now)])
            case "part 1", [name, incarnation, status]:
                self._replay("part", [self._number(name, incarnation), status, False, self._clock.now()])
            case _:
                raise ValueError(f"a malformed event {kind!r:.40}")

    def _number(self, name: str, incarnation: bytes) -> int:
        member = self._run.sites.find(name, incarnation)
        if member is None:
            raise ValueError("an event of an unknown site")
        return member.number
