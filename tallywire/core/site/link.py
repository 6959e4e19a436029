"""A site's end of its link, without I/O.

Elements are offered to a lane. Those of a paned lane become numbered reports, which are kept
until they are acknowledged. A sliding lane keeps its window instead, and tells it afresh on
each connection. A driver calls `pump` after anything has happened, and sends what `take` gives.

With storage, the lanes, the reports and the caller's `cursors` are committed together before
anything is sent, so a restart continues the same sequence.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import limits
from ..._log import log
from ...errors import PeerError, Refused, StateError
from ...protocols.base import Protocol
from ...protocols.state import recovering
from .. import wire
from ..clock import SYSTEM, Bookmark, Clocks
from ..metrics import pane_seconds, to_dict
from ..storage.store import Storage
from ..wire import (
    GOODBYE,
    Declare,
    Hello,
    News,
    Notice,
    Offer,
    Retire,
    Stamp,
    Synced,
    Tell,
    Time,
    Verdict,
    Welcome,
    encode_bundles,
    parse_notice,
    parse_offer,
)
from .inlet import Inlet
from .lanes import SlidingLane
from .outbox import Outbox
from .reporter import Reporter
from .saved import Saved, load, save
from .sender import Sender
from .sliding import tell_all


class Mark(NamedTuple):
    """How far a link had got at some moment. A flush waits for it, since a busy link is never `delivered`."""

    sender: Sender
    sync: int
    report: int


class SiteLink(Inlet):
    """One site, through all its connections and incarnations."""

    def __init__(
        self,
        name: str,
        rng: np.random.Generator,
        protocols: Sequence[Protocol] = (),
        storage: Storage | None = None,
        clocks: Clocks = SYSTEM,
    ) -> None:
        super().__init__(name, rng, protocols, clocks)
        self.heard = 0  # frames on this connection
        self.new_runs = 0
        self._storage = storage
        self._origin = os.urandom(8)
        self._incarnation = os.urandom(8)
        self._run = b""  # that has welcomed this incarnation
        self._last_run = b""  # that has welcomed any
        self._by_index = False  # whether the stored reports name metrics as wire format 1 did
        self._hello_time = 0.0
        self._declared = 0  # declarations that this connection has been sent
        self._unconfirmed = False  # whether a connection ended before it had confirmed all
        self._confirming = False
        if storage is not None:
            with recovering():
                self._recover(storage)

    @property
    def outbox(self) -> Outbox:
        return self._reporter.outbox

    @property
    def sent(self) -> int:
        """Frames on this connection, after the hello."""
        return self._sender.frames

    @property
    def progress(self) -> tuple[int, int]:
        """It changes whenever the coordinator acknowledges or confirms something."""
        return self.outbox.acked, self._sender.answered

    @property
    def has_room(self) -> bool:
        """A producer that waits for this between batches never loses any."""
        most = 0 if self.connected else limits.UNBOUND_QUEUE_BYTES // 4
        return self.outbox.size <= limits.OUTBOX_BYTES // 4 and self._catalog.queues.bytes <= most

    @property
    def idle(self) -> bool:
        """Whether all that there is to say has been handed to the connection."""
        waiting = any(lane.busy or (lane.losses and not lane.refused) for lane in self._catalog.active)
        undeclared = self.connected and self._declared < len(self._catalog.declared)
        untold = self.connected and self._catalog.problems
        return not (waiting or undeclared or untold or self._sender.parts or self.outbox.sendable)

    @property
    def delivered(self) -> bool:
        """Whether the coordinator has also confirmed it. Only `confirm` makes sure that this comes true."""
        return self.idle and not self.outbox and self._sender.confirmed and not self._unconfirmed

    @property
    def sendable(self) -> bool:
        committed = self._storage is None or not (self._changed or self._reporter.saved < self.outbox.sealed)
        return self.connected and committed and self._sender.has_output(self.outbox, confirm=self._wants_answer)

    def undelivered(self) -> int:
        """The number of elements that are waiting, or stand behind unacknowledged reports."""
        return self.outbox.elements + sum(lane.waiting() for lane in self._catalog.active)

    def hello(self, token: str) -> bytes:
        """Each attempt to connect also lets go of what has expired, so an outage holds no more than a window."""
        self._expire()
        self._reporter.prune()
        self._hello_time = self.clock.stamp()
        acked, sealed = self.outbox.acked, self.outbox.sealed
        return wire.encode_hello(
            Hello("site", token, self.name, self._incarnation, self._run, acked, sealed, self._origin)
        )

    def receive(self, payload: bytes) -> None:
        """Raises `Refused`, `PeerError` or `ConfigError`, after which the connection is over."""
        try:
            if self.connected:
                self._hear(parse_notice(payload))
            else:
                self._join(wire.parse_welcome(payload))
        except Refused as refusal:
            if refusal.code == "unknown":
                log.warning(str(refusal), site=self.name, undelivered=self.outbox.elements)
                self.new_runs += 1
                self.start_over()
            raise
        self.heard += 1

    def disconnect(self) -> None:
        self._unconfirmed = self._unconfirmed or not self._sender.confirmed
        self._reporter.connected = False
        self._sender = Sender()
        self.heard = self._declared = 0
        self.outbox.rewind()

    def start_over(self) -> None:
        """Become a new incarnation. Queues and windows stay; numbered reports belong to the old one."""
        self._catalog.given_up += self.outbox.elements
        self._catalog.unbind(sliding_too=False)
        self._reporter = Reporter(self._catalog, Outbox())
        self._incarnation = os.urandom(8)
        self._run = b""
        self._by_index = False

    def confirm(self) -> None:
        """Ask the coordinator to confirm all that is sent, until `delivered` is true."""
        self._confirming = True

    def mark(self) -> Mark | None:
        """Call it after `confirm` and `pump(paced=False)`. None while something is in no report or part yet."""
        if not self.connected or any(lane.busy for lane in self._catalog.active):
            return None
        return Mark(self._sender, self._sender.covering, self.outbox.sealed)

    def has_passed(self, mark: Mark) -> bool | None:
        """Whether the coordinator has confirmed all up to the mark. None if the mark's connection has ended."""
        if mark.sender is not self._sender:
            return None
        return self._sender.has_answered(mark.sync) and self.outbox.acked >= mark.report

    def leave(self) -> None:
        """Take no more elements, and hand over what is held back. Then wait for `delivered`, and say `goodbye`."""
        self._leaving = self._confirming = True
        if self.connected:
            for lane in self._sliding_lanes():
                lane.streams.touch_all()
                self._catalog.active[lane] = None

    def goodbye(self) -> bytes:
        """A site with storage may go on later as the same incarnation."""
        return GOODBYE if self._storage is not None else encode_bundles([Retire()])[0]

    def advance(self) -> None:
        """Put as much of the queues through the protocols as the pace allows. Nothing is committed."""
        self._reporter.advance()

    def pump(self, *, paced: bool = True) -> None:
        """Do what can be done now."""
        if self._storage is not None or not paced:
            self._reporter.feed(paced=False)
        self._reporter.advance()
        if self._leaving and self.connected and self._storage is None:
            self._reporter.hand_over()
        self._reporter.seal()
        if self.connected:
            self._stage()
        active = self._catalog.active
        for lane in [lane for lane in active if not (lane.busy or lane.losses)]:
            del active[lane]
        if self._storage is not None and self._run and (self._changed or self._reporter.saved < self.outbox.sealed):
            self._commit(self._storage)
        if self._confirming and self.delivered:
            self._confirming = self._leaving
            for lane in self._sliding_lanes():
                lane.streams.unconfirmed.clear()

    def take(self) -> bytes:
        if not self.sendable:
            return b""
        if self.clock.stale and any(pane_seconds(lane.metric) for lane in self._catalog.lanes.values()):
            self._sender.parts.append(Stamp(self.clock.stamp()))
        data = self._sender.take(self.outbox, confirm=self._wants_answer)
        self._stage()  # what did not fit in that write
        return data

    @property
    def _wants_answer(self) -> bool:
        return self._confirming or (bool(self.outbox) and self._reporter.queued)

    def _sliding_lanes(self) -> list[SlidingLane]:
        return [lane for lane in self._catalog.lanes.values() if isinstance(lane, SlidingLane)]

    def _stage(self) -> None:
        parts, declared = self._sender.parts, self._catalog.declared
        parts += [Declare(serial, to_dict(declared[serial].metric)) for serial in range(self._declared, len(declared))]
        self._declared = len(declared)
        if any(isinstance(part, Tell) for part in parts):
            return  # the connection is slow, and what can wait in the window needs no backlog
        due = {
            lane.binding.number: lane.streams
            for lane in self._catalog.active
            if isinstance(lane, SlidingLane) and lane.binding is not None and (self._confirming or not lane.lingering)
        }
        parts += tell_all(due, leaving=self._leaving)

    def _expire(self) -> None:
        now = self.clock.now()
        for lane in self._catalog.lanes.values():
            lane.advance(now)
            if lane.losses:
                self._catalog.active[lane] = None

    def _join(self, welcome: Welcome) -> None:
        offers = [parse_offer(fields) for fields in welcome.offers]
        same_run = welcome.run == self._last_run
        self._correct_clock(Time(welcome.now, self._hello_time, welcome.lag), all_along=not same_run)
        if not same_run:
            self._catalog.unbind(sliding_too=True)
        elif not welcome.resumed:
            self._discard_what_was_told()
        self.outbox.acknowledge(welcome.acked)
        if self._by_index:
            self._renumber(welcome.numbers)
        self._reporter.seal()
        now = self.clock.now()
        self._catalog.adopt(offers, now, strict=not self.met)
        for lane in self._catalog.lanes.values():
            lane.reconnect(now)
            self._catalog.active[lane] = None
        self._run = self._last_run = welcome.run
        self.met = self._changed = self._reporter.connected = True
        self._unconfirmed = False
        if now - welcome.now > limits.CLOCK_NOISE_SECONDS or now - self._hello_time > limits.CLOCK_NOISE_SECONDS:
            self._sender.parts.append(Stamp(self.clock.stamp()))  # so slow a welcome says little about the time

    def _discard_what_was_told(self) -> None:
        """The coordinator has merged this site's windows with others', so telling them again would double them."""
        for lane in self._sliding_lanes():
            if lane.streams.overlaps_told:
                self.drop(lane, sum(lane.streams.unconfirmed.values()))  # any of these may never have arrived
                lane.discard()

    def _renumber(self, numbers: Sequence[int]) -> None:
        if len(numbers) != len(self.metrics):
            raise PeerError("the coordinator does not know which metrics this site was given")
        self.outbox.renumber(numbers)
        self._catalog.renumber(numbers)
        self._reporter.saved = self.outbox.acked
        self._by_index = False

    def _hear(self, notice: Notice) -> None:
        match notice:
            case News():
                try:
                    self._reporter.hear(notice)
                except ValueError as error:
                    raise PeerError(f"wrong message from the coordinator: {error}") from None
            case Synced(serial):
                self._sender.hear_synced(serial)
            case Time():
                self._correct_clock(notice, all_along=False)
            case Offer() | Verdict():
                self._reporter.seal()  # under the numbers that the protocols had when they spoke
                self._changed = True
                if isinstance(notice, Offer):
                    self._catalog.hear_offer(notice, self.clock.now())
                else:
                    self._catalog.hear_verdict(notice, self.clock.now())

    def _correct_clock(self, time: Time, *, all_along: bool) -> None:
        """`all_along` says that we have never had this coordinator's time, so what we hold is dated wrongly too."""
        change = self.clock.correct(time.now, time.stamp)
        self.clock.lag = time.lag
        if change:
            self._changed = True
            for lane in self._catalog.lanes.values():
                # A clock that fell behind has missed a pause. One that ran ahead has dated elements in the future.
                if all_along or change < -pane_seconds(lane.metric) < 0:
                    lane.shift(change, self.clock.now())
                    self._catalog.active[lane] = None

    def _commit(self, storage: Storage) -> None:
        outbox = self.outbox
        saved = Saved(
            name=self.name,
            origin=self._origin,
            incarnation=self._incarnation,
            run=self._run,
            sealed=outbox.sealed,
            exposed=outbox.sealed if self.connected else outbox.exposed,
            by_index=self._by_index,
            clock=tuple(self.clock.bookmark()),
            cursors=self.cursors,
            catalog=self._catalog.snapshot(),
        )
        save(storage, saved, outbox, self._reporter.saved)
        self._reporter.saved = outbox.sealed
        self._changed = False

    def _recover(self, storage: Storage) -> None:
        if (found := load(storage)) is None:
            return
        saved, outbox = found
        if saved.name != self.name:
            raise StateError(f"the stored state belongs to the site {saved.name!r}, not {self.name!r}")
        self._origin = saved.origin
        self._incarnation = saved.incarnation
        self._run = self._last_run = saved.run
        self._by_index = saved.by_index
        self.cursors = saved.cursors
        self.clock.resume(Bookmark(*saved.clock))
        self._catalog.restore(saved.catalog, storage.version, self.clock.now())
        self._reporter = Reporter(self._catalog, outbox)
        self.met = self._unconfirmed = True
