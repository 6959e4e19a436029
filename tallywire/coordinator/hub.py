"""The coordinator's end of every link, without I/O.

A report is applied if it is the next in its incarnation's sequence, and ignored if it is
an old one. Whatever changes the state is an event, which is journalled and can be replayed.
Nothing that depends on an event is released to a site until that event is committed.

A driver calls `greet`, `receive` and `drop`, then `commit` and `release`, and sends what
`Peer.take` gives it.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from .. import limits
from .._log import log
from ..errors import PeerError, Refused
from ..metrics import Metric, to_dict
from ..protocols.base import Message, words
from ..storage.packing import pack, unpack
from ..storage.store import Storage, check_configuration
from ..transports.codec import framed_size
from ..wire import frames
from ..wire.frames import Admitted, Hello, Welcome
from ..wire.keys import Key, Traffic
from .ledger import Ledger, Notice

CONNECTED, DISCONNECTED, LEFT = "connected", "disconnected", "left"

_JOIN, _REPORT, _PART = range(3)
_NEWS_ENTRIES = 1024  # in one frame


@dataclass
class Member:
    """One incarnation of a site."""

    number: int
    name: str
    incarnation: bytes
    applied: int = 0
    status: str = DISCONNECTED


@dataclass
class _News:
    acked: int | None = None
    messages: dict[tuple[Key, int], Message] = field(default_factory=dict)  # the latest of each stream and kind
    admitted: dict[tuple[int, int], Sequence[str]] = field(default_factory=dict)
    size: int = 0  # bytes of the reports that `acked` covers

    def absorb(self, later: "_News") -> None:
        self.acked = self.acked if later.acked is None else later.acked
        self.messages.update(later.messages)
        self.admitted.update(later.admitted)
        self.size += later.size


class Peer:
    """One connection of a site. What waits for it is bounded by the number of streams, however slow it is."""

    __slots__ = ("_traffic", "closed", "greeting", "member", "ready", "staged", "told", "unacknowledged")

    def __init__(self, member: Member, traffic: list[int]) -> None:
        self.member = member
        self.greeting = b""
        self.staged: _News | None = None
        self.ready: _News | None = None
        self.told = 0  # frames
        self.unacknowledged = 0  # bytes; the driver adds to it as they arrive
        self.closed = False
        self._traffic = traffic

    def take(self) -> bytes:
        news, self.ready = self.ready, None
        if news is None:
            return b""
        out = [self.greeting] if self.greeting else []
        self.greeting = b""
        self.unacknowledged -= news.size
        out += [frames.news(0, {}, [(*where, labels)]) for where, labels in news.admitted.items()]
        waiting = list(news.messages.items())
        for start in range(0, len(waiting) or news.acked is not None, _NEWS_ENTRIES):
            entries: dict[Key, list[Message]] = {}
            for (key, _), message in waiting[start : start + _NEWS_ENTRIES]:
                entries.setdefault(key, []).append(message)
                self._traffic[1] += words(message)
            out.append(frames.news(news.acked or 0, entries))
        data = b"".join(out)
        self.told += len(out)
        self._traffic[0] += len(waiting)
        self._traffic[2] += len(data)
        return data


class Hub:
    def __init__(
        self, metrics: Sequence[Metric], sites: int, rng: np.random.Generator, storage: Storage | None = None
    ) -> None:
        self.ledger = Ledger(metrics, sites, rng)
        self.run = os.urandom(8)
        self.peers: dict[int, Peer] = {}
        self.names: dict[str, Member] = {}  # the latest incarnation of each
        self.storage = storage
        self._configuration = {"sites": sites, "metrics": tuple(map(to_dict, metrics))}
        self._members: dict[tuple[str, bytes], Member] = {}
        self._departed: dict[tuple[str, bytes], None] = {}  # oldest first
        self._disconnected: tuple[str, ...] | None = ()
        self.incarnations = 0  # that have ever joined
        self._traffic = [0, 0, 0]
        self._journal: list[Any] = []
        self._journal_bytes = self._snapshot_bytes = 0
        self._touched: dict[Peer, None] = {}
        if storage is not None:
            self._recover(*storage.load())

    @property
    def traffic(self) -> Traffic:
        return Traffic(*self._traffic)

    def disconnected(self) -> tuple[str, ...]:
        with self.ledger.lock:
            if self._disconnected is None:
                self._disconnected = tuple(sorted(n for n, m in self.names.items() if m.status == DISCONNECTED))
            return self._disconnected

    def welcome(self, now: float, acked: int = 0) -> bytes:
        return frames.welcome(Welcome(self.run, acked=acked, now=now, **self._configuration))  # type: ignore[arg-type]

    def greet(self, hello: Hello, now: float) -> Peer:
        """Admit a site that has been authenticated, or raise `Refused`."""
        member, holder = self._members.get((hello.name, hello.incarnation)), self.names.get(hello.name)
        if hello.run and (hello.run != self.run or member is None or member.applied < hello.acked):
            raise Refused("the coordinator has started a new run, or no longer has this site's reports", "unknown")
        if member is not None and member.applied > hello.sealed:
            raise Refused(f"the coordinator has newer reports from {hello.name!r} than its own state has", "state")
        if holder is not None and holder.number in self.peers:
            rival = self.peers[holder.number]
            if holder is not member:
                self._news(rival).acked = holder.applied  # if its host has rebooted, this ends the dead link
                raise Refused(f"a site named {hello.name!r} is already connected", "name")
            self.drop(rival)
        member = self._join(hello.name, hello.incarnation)
        self._record(_JOIN, hello.name, hello.incarnation)
        peer = self.peers[member.number] = Peer(member, self._traffic)
        self._traffic[2] += len(frames.hello(hello))
        peer.greeting = self.welcome(now, member.applied)
        self._news(peer)
        notices, admitted = self.ledger.retained(member.number)
        self._stage(notices, admitted, [peer])
        log.info("site joined", site=hello.name)
        return peer

    def receive(self, peer: Peer, payload: bytes, now: float) -> None:
        """Apply a frame wholly, or raise `PeerError` and change nothing."""
        if peer.closed:
            return
        member, report = peer.member, frames.parse_report(payload)
        if report is None:
            self._traffic[2] += framed_size(payload)
            self.drop(peer, LEFT)
            return
        number, entries, losses = report
        if number > member.applied + 1 or not number:
            raise PeerError(f"report {number} cannot follow report {member.applied}")
        if number > member.applied:
            self.ledger.check(member.number, entries, losses, now)
            self._stage(*self.ledger.apply(member.number, entries, losses, now), None)
            member.applied = number
            self._record(_REPORT, member.name, member.incarnation, payload, now)
            for messages in entries.values():
                self._traffic[0] += len(messages)
                self._traffic[1] += sum(map(words, messages))
        self._traffic[2] += framed_size(payload)
        news = self._news(peer)
        news.acked = member.applied
        news.size += framed_size(payload)

    def drop(self, peer: Peer, status: str = DISCONNECTED) -> None:
        if not peer.closed:
            peer.closed = True
            self._touched[peer] = None
            member = self.peers.pop(peer.member.number).member
            self._part(member.name, member.incarnation, status)
            self._record(_PART, member.name, member.incarnation, status)
            (log.info if status == LEFT else log.warning)(f"site {status}", site=member.name)

    @property
    def uncommitted(self) -> bool:
        return bool(self._journal)

    def commit(self, *, compact: bool = False) -> None:
        """Write the journal. It may run in a thread, as long as nothing else changes the hub meanwhile."""
        if self.storage is None or not (self._journal or compact):
            return
        record = pack([self._journal, list(self._traffic)])
        self._journal = []
        self._journal_bytes += len(record)
        if compact or self._journal_bytes > max(limits.JOURNAL_BYTES, self._snapshot_bytes):
            with self.ledger.lock:
                snapshot = pack(self._snapshot())
            self.storage.write([], snapshot, keep=0)
            self._journal_bytes, self._snapshot_bytes = 0, len(snapshot)
        else:
            self.storage.write([record])

    def release(self) -> list[Peer]:
        """After `commit`: the peers that now have something to take, or are closed."""
        touched, self._touched = list(self._touched), {}
        for peer in touched:
            if peer.ready is None:
                peer.ready = peer.staged
            elif peer.staged is not None:
                peer.ready.absorb(peer.staged)
                self._discard_expired(peer.ready)
            peer.staged = None
        return touched

    def _discard_expired(self, news: _News) -> None:
        tracks = self.ledger.tracks
        news.messages = {at: sent for at, sent in news.messages.items() if at[0][2] in tracks[at[0][0]].panes}
        news.admitted = {at: labels for at, labels in news.admitted.items() if at[1] in tracks[at[0]].panes}

    def _news(self, peer: Peer) -> _News:
        if peer.staged is None:
            peer.staged = _News()
            self._touched[peer] = None
        return peer.staged

    def _stage(self, notices: Sequence[Notice], admitted: Admitted, listeners: Sequence[Peer] | None) -> None:
        for site, key, message in notices:
            if site in self.peers:
                self._news(self.peers[site]).messages[key, message[0]] = message
        for index, pane, labels in admitted:
            for peer in listeners or self.peers.values():
                self._news(peer).admitted[index, pane] = labels

    def _record(self, *event: Any) -> None:
        if self.storage is not None:
            self._journal.append(list(event))

    def _join(self, name: str, incarnation: bytes) -> Member:
        member = self._members.get((name, incarnation))
        if member is None:
            member = self._members[name, incarnation] = Member(self.incarnations, name, incarnation)
            self.incarnations += 1
        self._departed.pop((name, incarnation), None)
        with self.ledger.lock:
            self.names[name] = member
            self._set_status(member, CONNECTED)
        return member

    def _part(self, name: str, incarnation: bytes, status: str) -> None:
        self._departed[name, incarnation] = None
        with self.ledger.lock:
            self._set_status(self._members[name, incarnation], status)
            if len(self._departed) > limits.DEPARTED_SITES + self.ledger.sites:
                # One that said goodbye has nothing left to deliver, so it goes first.
                oldest = next((at for at in self._departed if self._members[at].status == LEFT), None)
                member = self._members.pop(oldest or next(iter(self._departed)))
                del self._departed[member.name, member.incarnation]
                if self.names.get(member.name) is member:
                    del self.names[member.name]
                self.ledger.forget(member.number)

    def _set_status(self, member: Member, status: str) -> None:
        member.status = status
        self._disconnected = None
        self.ledger.set_presence(member.number, status == CONNECTED)

    def _snapshot(self) -> dict[str, Any]:
        return {
            "configuration": self._configuration,
            "run": self.run,
            "members": [astuple(member) for member in self._members.values()],
            "names": [(name, member.incarnation) for name, member in self.names.items()],
            "departed": list(self._departed),
            "next": self.incarnations,
            "traffic": list(self._traffic),
            "ledger": self.ledger.snapshot(),
        }

    def _recover(self, snapshot: bytes, records: Sequence[bytes]) -> None:
        if snapshot:
            stored = unpack(snapshot)
            check_configuration(stored["configuration"], self._configuration)
            self.run, self.incarnations, self._traffic = stored["run"], stored["next"], stored["traffic"]
            self._members = {(fields[1], fields[2]): Member(*fields) for fields in stored["members"]}
            self.names = {name: self._members[name, incarnation] for name, incarnation in stored["names"]}
            self._departed, self._disconnected = dict.fromkeys(stored["departed"]), None
            self.ledger.restore(stored["ledger"])
        handlers: dict[int, Callable[..., object]] = {_JOIN: self._join, _REPORT: self._replay, _PART: self._part}
        for record in records:
            events, self._traffic = unpack(record)
            for kind, *fields in events:
                handlers[kind](*fields)
        for member in [member for member in self._members.values() if member.status == CONNECTED]:
            self._part(member.name, member.incarnation, DISCONNECTED)
        self.commit(compact=True)

    def _replay(self, name: str, incarnation: bytes, payload: bytes, now: float) -> None:
        member, report = self._members[name, incarnation], frames.parse_report(payload)
        assert report is not None
        member.applied, entries, losses = report
        self.ledger.apply(member.number, entries, losses, now)
