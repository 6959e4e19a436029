"""The coordinator's end of every link, without I/O.

Nothing that depends on an event is released to a site until that event is committed. A driver
calls `greet`, `receive` and `drop`, or an operator's command, then `commit` and `release`, and
sends what `Peer.take` gives it.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .. import limits
from .._clock import SYSTEM, Clocks, CoordinatorClock
from .._log import log
from ..errors import ConfigError, InvalidValue, Refused
from ..metrics import Metric, pane_seconds, to_dict
from ..protocols.base import Protocol
from ..storage.store import Storage
from ..transports.codec import framed_size
from ..wire import frames, version1
from ..wire.bundles import Stamp, Sync
from ..wire.frames import Hello, Welcome
from ..wire.news import Synced, Time, Verdict
from .journal import Journal
from .members import CONNECTED, DISCONNECTED, LEFT, Member
from .paned import PanedTrack, Replies
from .peers import Due, Meter, Peer
from .reader import Reader
from .run import Run


class Hub:
    """`closed` refuses declarations of names that it does not have."""

    def __init__(
        self,
        metrics: Sequence[Metric],
        sites: int | None,
        rng: np.random.Generator,
        storage: Storage | None = None,
        *,
        closed: bool = False,
        clocks: Clocks = SYSTEM,
    ) -> None:
        self.clock = CoordinatorClock(clocks)
        self.meter = Meter()
        self.peers: dict[int, Peer] = {}  # by their member's number
        self._run = Run(rng, [metric.method for metric in metrics if isinstance(metric.method, Protocol)])
        self.ledger = self._run.ledger
        self.roster = self._run.roster
        self.reader = Reader(self.ledger, self.roster, self.clock.now)
        self.journal = Journal(self._run, self.meter, self.clock, storage)
        self._touched: dict[Peer, None] = {}
        self.ledger.sites = limits.PLANNED_SITES
        self.journal.recover()
        self._swept = self.clock.now()
        self.ledger.closed = closed
        self.configure(metrics, sites)
        self.commit()

    @property
    def run(self) -> bytes:
        return self._run.name

    def welcome_query_client(self, version: int) -> bytes:
        told = map(version1.for_queries if version == 1 else to_dict, self.reader.metrics())
        return frames.welcome(Welcome(self.run, self.ledger.sites, tuple(filter(None, told)), now=self.clock.now()))

    def greet(self, hello: Hello) -> Peer:
        """Admit a site that has been authenticated, or raise `Refused`."""
        with self.ledger.lock:
            self._check_history(hello)
            self._make_way(hello)
            self._check_history(hello)  # ending its old connection may have made it one departed site too many
            self._tend()
            now = self.clock.now()
            resumed = self.roster.with_origin(hello.origin) is not None
            member = self._run.join(hello.name, hello.incarnation, hello.origin, hello.version, now)
            self.journal.joined(member, now)
            peer = self.peers[member.number] = Peer(member, self._welcome(member, resumed), self.meter)
            peer.lag = self.clock.lag
            self.meter.bytes += len(frames.hello(hello))
            self._due(peer)
            self._stage(self.ledger.retained(member.number), [peer])
        log.info("site joined", site=hello.name)
        return peer

    def receive(self, peer: Peer, payload: bytes) -> None:
        """Apply a frame wholly, or raise `PeerError` and change nothing."""
        if peer.closed:
            return
        now = self.clock.now()
        with self.ledger.lock:
            latest = now + max(0, self.clock.lag) + 2 * limits.SKEW_SECONDS
            outcome = self._run.receive(peer.member, payload, now, latest)
            if outcome.changed:
                self.journal.received(peer.member, payload, now)
            self.meter.messages += outcome.messages
            self.meter.words += outcome.words
            self.meter.bytes += framed_size(payload)
            peer.received += 1
            self._stage(outcome.replies, self.peers.values())
            if outcome.acknowledge:
                due = self._due(peer)
                due.acked = peer.member.applied
                due.size += framed_size(payload)
            peer.declared |= outcome.declared
            self._judge(peer, outcome.declared)
            for question in outcome.questions:
                self._answer(peer, question, now)
            if outcome.goodbye or outcome.retire:
                self.drop(peer, LEFT, retired=outcome.retire)
            self._tend()

    def drop(self, peer: Peer, status: str = DISCONNECTED, *, retired: bool = False) -> None:
        if peer.closed:
            return
        peer.closed = True
        self._touched[peer] = None
        del self.peers[peer.member.number]
        now = self.clock.now()
        with self.ledger.lock:
            self.journal.parted(peer.member, status, retired, now)
            self._run.part(peer.member, status, retired, now)
            self._announce()
        (log.info if status == LEFT else log.warning)(f"site {status}", site=peer.member.name)

    def commit(self) -> None:
        """Write the journal. It may run in a thread, as long as nothing else changes the hub meanwhile."""
        self.journal.commit()

    def release(self) -> list[Peer]:
        """After `commit`: the peers that now have something to take, or are closed."""
        touched, self._touched = list(self._touched), {}
        for peer in touched:
            if peer.ready is None:
                peer.ready = peer.staged
            elif peer.staged is not None:
                peer.ready.absorb(peer.staged)
                peer.ready.keep_panes(self._is_kept)
            peer.staged = None
        return touched

    # An operator's commands.

    def configure(self, metrics: Sequence[Metric], sites: int | None) -> None:
        """Without `sites`, the planned number stays as it is."""
        now = self.clock.now()
        with self.ledger.lock:
            self.ledger.configure(metrics, sites or self.ledger.sites, now)
            for peer in self.peers.values():  # their definitions may need tracks that plan for the new number
                for serial, declared in peer.declared.items():
                    if isinstance(declared, Metric) and declared.name in self.ledger.families:
                        try:
                            self.ledger.declare(declared, peer.member.number, now)
                        except ConfigError as error:
                            peer.declared[serial] = str(error)
                self._judge(peer, peer.declared)
            self._commanded()

    def reset(self, name: str) -> None:
        with self.ledger.lock:
            self.ledger.reset(name, self.clock.now())
            self._commanded()

    def remove(self, name: str) -> None:
        with self.ledger.lock:
            self.ledger.remove(name)
            self._commanded()

    def forget(self, name: str) -> list[str]:
        """Forget the sites of this name that are not connected, and return their names. Their reports stay."""
        with self.ledger.lock:
            named = self.roster.named(name)
            away = [member for member in named if member.status != CONNECTED]
            if not away:
                raise InvalidValue(f"the site {name!r:.60} is connected" if named else f"there is no site {name!r:.60}")
            for member in away:
                self._run.forget(member, self.clock.now())
            self._commanded()
        return sorted({member.name for member in away})

    def _commanded(self) -> None:
        self.journal.changed_otherwise()
        self._announce()

    def _check_history(self, hello: Hello) -> None:
        member = self.roster.find(hello.name, hello.incarnation)
        lost = hello.run and (hello.run != self.run or member is None or member.applied < hello.acked)
        if lost or (member is not None and member.retired):
            raise Refused("the coordinator has started a new run, or no longer has this site's reports", "unknown")
        if member is not None and member.applied > hello.sealed:
            raise Refused(f"the coordinator has newer reports from {hello.name!r} than its own state has", "state")
        if hello.version == 1:
            if member is not None and self._is_outdated(member):
                raise Refused("one of this site's metrics has been reset, so it must start afresh", "unknown")
            if member is None and not self._run.plan().numbers:
                raise Refused("the coordinator has no metric that a site of this release can track", "busy")

    def _make_way(self, hello: Hello) -> None:
        """End the site's own earlier connection, which may not know yet that it is dead."""
        member = self.roster.find(hello.name, hello.incarnation)
        predecessor = self.roster.with_origin(hello.origin)
        for other in (self.roster.latest.get(hello.name), member, predecessor):
            if other is None or (rival := self.peers.get(other.number)) is None:
                continue
            if other not in (member, predecessor):
                self._due(rival).acked = other.applied  # if its host has rebooted, this ends the dead link
                raise Refused(f"a site named {hello.name!r} is already connected", "name")
            self.drop(rival)

    def _is_outdated(self, member: Member) -> bool:
        """Whether a site of version 1 would go on reporting to a track that another has replaced."""
        if member.plan is None:
            return True
        told = zip(member.plan.numbers, member.plan.metrics, strict=True)
        return any(number not in self.ledger.tracks and own["name"] in self.ledger.families for number, own in told)

    def _welcome(self, member: Member, resumed: bool) -> bytes:
        welcome = Welcome(self.run, self.ledger.sites, acked=member.applied, now=self.clock.now())
        if member.version == 1:
            assert member.plan is not None
            return frames.welcome(welcome._replace(sites=member.plan.sites, metrics=member.plan.metrics))
        lag = self.clock.lag if abs(self.clock.lag) > limits.CLOCK_NOISE_SECONDS else 0.0
        offers = tuple(map(self.ledger.offer, self.ledger.families))
        numbers = member.plan.numbers if member.plan else ()
        return frames.welcome(welcome._replace(offers=offers, lag=lag, resumed=resumed, numbers=numbers))

    def _answer(self, peer: Peer, question: Stamp | Sync, now: float) -> None:
        if isinstance(question, Sync):
            due = self._due(peer)
            due.synced = Synced(question.serial)
            due.acked = peer.member.applied or None
            return
        lag = self.clock.lag
        if abs(now - question.now) > limits.CLOCK_NOISE_SECONDS or abs(lag - peer.lag) > limits.SKEW_SECONDS / 10:
            self._due(peer).time = Time(now, question.now, lag)
            peer.lag = lag

    def _tend(self) -> None:
        """What time brings. Only an arriving frame causes it, so an idle coordinator does nothing."""
        now = self.clock.now()
        if now - self._swept >= limits.SWEEP_SECONDS or not self.roster.joined:
            revision = self.ledger.revision
            metrics = (track.metric for track in self.ledger.tracks.values())
            if self.roster.joined and any(pane_seconds(metric) and metric.time is None for metric in metrics):
                self.clock.slew()
            elif not self.peers and abs(self.clock.lag) > limits.CLOCK_NOISE_SECONDS:
                self.clock.follow_wall()
            self._swept = self.clock.now()
            self.ledger.sweep(self._swept)
            if self.ledger.revision != revision:
                self.journal.changed_otherwise()
        self._announce()

    def _announce(self) -> None:
        """Tell the sites what the changed names mean now. One of version 1 can only be made to start afresh."""
        if not self.ledger.changed:
            return
        offers = {name: self.ledger.offer(name) for name in self.ledger.changed}
        self.ledger.changed.clear()
        for peer in list(self.peers.values()):
            if peer.member.version > 1:
                self._due(peer).offers.update(offers)
                own = peer.declared.items()
                self._judge(peer, [serial for serial, it in own if isinstance(it, Metric) and it.name in offers])
            elif self._is_outdated(peer.member):
                self.drop(peer)

    def _judge(self, peer: Peer, serials: Iterable[int]) -> None:
        for serial in serials:
            verdict = self._verdict(serial, peer.declared[serial])
            if verdict != peer.verdicts.get(serial):
                peer.verdicts[serial] = self._due(peer).verdicts[serial] = verdict

    def _verdict(self, serial: int, declared: Metric | str) -> Verdict:
        if isinstance(declared, str):
            return Verdict(serial, None, declared)
        if (track := self.ledger.find(declared)) is None:
            return Verdict(serial, None, "the operator has removed it; it is declared again on the next connection")
        return Verdict(serial, self.ledger.binding(track), self.ledger.family(declared.name).trouble(track))

    def _is_kept(self, number: int, pane: int) -> bool:
        track = self.ledger.tracks.get(number)
        return isinstance(track, PanedTrack) and pane in track.panes

    def _due(self, peer: Peer) -> Due:
        if peer.staged is None:
            peer.staged = Due()
            self._touched[peer] = None
        return peer.staged

    def _stage(self, replies: Replies, listeners: Iterable[Peer]) -> None:
        for site, key, message, in_version_1 in replies.messages:
            peer = self.peers.get(site)
            if peer is not None and (in_version_1 or peer.member.version > 1):
                self._due(peer).messages[key, message[0]] = message
        for admitted in replies.admitted:
            for peer in listeners:
                self._due(peer).admitted[admitted.number, admitted.pane] = admitted
