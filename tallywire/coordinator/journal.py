"""Keeps a run in storage: a snapshot, and the events since."""

from typing import Any

from .. import limits
from .._clock import Bookmark, CoordinatorClock
from ..storage.fields import fields_of, recovering
from ..storage.migrations import coordinator_state
from ..storage.packing import pack
from ..storage.store import Storage
from .members import CONNECTED, DISCONNECTED, Member
from .peers import Meter
from .run import Run


class Journal:
    """Without storage it keeps nothing."""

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
        with run.ledger.lock:
            state = {"run": run.name, "roster": run.roster.snapshot(), "ledger": run.ledger.snapshot()}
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
            run.roster.restore(roster, self._clock.now())
            run.ledger.restore(ledger, self.storage.version)
            for record in journal:
                events, traffic, clock = fields_of(record, "journal", events=list, traffic=list, clock=tuple | None)
                for kind, *fields in events:
                    self._replay(kind, fields)
            self._meter.messages, self._meter.words, self._meter.bytes = map(int, traffic)
            if clock is not None:
                self._clock.resume(Bookmark(*clock))
            for member in [member for member in run.roster.members.values() if member.status == CONNECTED]:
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
                run.receive(run.roster.members[number], payload, now)
            case "part", [int(number), str(status), bool(retired), float(now)] if status != CONNECTED:
                run.part(run.roster.members[number], status, retired, now)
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
        member = self._run.roster.find(name, incarnation)
        if member is None:
            raise ValueError("an event of an unknown site")
        return member.number
