"""What keeps a site connected, and what it means to deliver and to leave."""

import contextlib
import random
from dataclasses import dataclass, field

import anyio

from ... import limits
from ..._log import log, user_log
from ...core.site.intake import Intake
from ...core.site.link import Mark
from ...errors import ConfigError, LinkError, PeerError, Refused, StateError, TallywireError
from ...transports.base import TLS
from ...transports.channel import Channel, greeted
from ..actor import ActorRef, Supervisor
from ..tasks import Signal, background
from .actor import Frames, Hurry, SiteActor
from .alarm import Alarm

_PASSING = ("busy", "unknown")  # refusals that another attempt may get past
_NAME_SECONDS = 1.0  # a predecessor's connection may take this long to be seen as closed
_STABLE_SECONDS = 1.0  # a connection that lasts this long resets the back-off
_RESTART_SECONDS = 60.0  # a shorter outage is taken for a restart, after which the windows should be back soon
_RESTART_PAUSE = 1.0  # the longest pause between attempts during one
_URGENT_PAUSE = 0.25  # the same while someone waits for a delivery


@dataclass(frozen=True)
class Address:
    """Where a coordinator is, and what it wants to see."""

    url: str
    token: str = field(repr=False)
    tls: TLS | None


class SiteDriver:
    """A `stubborn` site never gives up. Any other raises a refusal that trying again cannot cure."""

    def __init__(self, intake: Intake, address: Address, *, alarm: Alarm | None = None, stubborn: bool = False) -> None:
        self.intake = intake
        self.address = address
        self.changed = Signal()
        self.error: TallywireError | None = None  # why the last attempt or connection failed
        self.attempts = 0  # that have been answered or have failed
        self.joined = False  # at least once
        self.finished = False
        self.all_delivered = False  # once it has finished
        self.loud = False  # whether a lasting refusal is logged where people see it
        self._stubborn = stubborn
        self._alarm = alarm or Alarm(intake)
        if alarm is None:
            intake.desk.collector = self._alarm
        self._sendable = Signal()  # the writer's own, so that work with nothing to say does not wake it
        self._deliveries = 0  # that are waiting
        self._retry_now = False  # whether the next attempt should come at once
        self._actor: ActorRef

    @property
    def busy(self) -> bool:
        """Whether something lingers. `work` ends that."""
        return self.intake.waiting

    async def start(self, supervisor: Supervisor) -> None:
        self._actor = await supervisor.spawn(
            SiteActor, self.intake, self._settle, name=f"site {self.intake.link.name!r}"
        )
        self._alarm.start(self._actor)

    def speak_up(self) -> None:
        self.loud = True
        if self.error is not None and not self._is_passing(self.error, name_may_clear=True):
            user_log.warning(f"{self.error}; trying again", site=self.intake.link.name)

    def hurry(self) -> None:
        """Have the actor `work`."""
        if self._actor.alive and self.busy:
            self._actor.tell(Hurry())

    def work(self) -> None:
        """Collect all that has been recorded, however short its linger was, and move the link on."""
        with self.intake.lock:
            self.intake.collect()
        self._pump()

    async def stay_connected(self) -> None:
        shortest, longest = limits.BACKOFF_SECONDS
        pause = shortest
        first = lost = anyio.current_time()
        while not self.finished:
            began = anyio.current_time()
            try:
                await self._session()
            except (LinkError, ConfigError, StateError) as error:
                self._failed(error, name_may_clear=self.joined or began < first + _NAME_SECONDS)
            self.attempts += 1
            self.changed.notify()
            if anyio.current_time() > began + _STABLE_SECONDS:
                pause = shortest
                lost = anyio.current_time()
            with anyio.move_on_after(random.SystemRandom().uniform(pause / 2, pause)):
                await self.changed.until(lambda: self.finished or self._retry_now)
            self._retry_now = False
            restarting = anyio.current_time() < lost + _RESTART_SECONDS
            pause = min(2 * pause, _URGENT_PAUSE if self._deliveries else _RESTART_PAUSE if restarting else longest)

    async def deliver(self, patience: float) -> bool:
        """Wait until all so far is confirmed, or until nothing has been acknowledged for `patience` seconds."""
        self._retry_now = not self.intake.link.connected
        self._deliveries += 1
        try:
            with self.intake.lock:
                self.intake.collect()
            return await self._deliver(patience)
        finally:
            self._deliveries -= 1

    async def leave(self, patience: float, *, for_good: bool = True) -> bool:
        """Hand over all that there is, then say goodbye. Return whether all was delivered.

        Unless it is `for_good`, the recorders stay open, and what they take waits for another link.
        """
        intake = self.intake
        if for_good:
            intake.closed = True
        with intake.lock:
            intake.collect()
            intake.suspended = True
        # A pane's protocol may have to answer the coordinator's reply before it closes. A sliding window never does.
        delivered = not (intake.early or intake.offering.fed_panes) or await self.deliver(patience)
        if delivered:
            with intake.lock:
                intake.link.leave()
            delivered = await self.deliver(patience)
        self.all_delivered = delivered
        self.finished = True
        self._pump()
        if delivered:
            with anyio.move_on_after(limits.INTERRUPT_SECONDS):
                await self.changed.until(lambda: not intake.link.connected)
        return delivered

    async def _deliver(self, patience: float) -> bool:
        """While others go on recording, the link may never be at rest. Then it is enough that it passes a mark."""
        link, offering = self.intake.link, self.intake.offering
        batches = offering.batches
        mark: Mark | None = None
        with anyio.move_on_after(patience) as waiting:
            while True:
                overtaken = offering.batches != batches and link.connected
                passed = None if mark is None else link.has_passed(mark)
                marking = overtaken and passed is None
                began = anyio.current_time()
                self._pump(confirm=True, paced=not marking)
                waiting.deadline += anyio.current_time() - began  # handing over many labels is our delay, not theirs
                if passed or self._at_rest:
                    return True
                if marking:
                    mark = link.mark()
                progress = link.progress
                await self._next_step()
                if link.progress != progress:
                    waiting.deadline = anyio.current_time() + patience
        return False

    async def _next_step(self) -> None:
        link = self.intake.link
        before = link.heard, link.sent, self.attempts
        await self.changed.until(lambda: (link.heard, link.sent, self.attempts) != before or self._at_rest)

    @property
    def _at_rest(self) -> bool:
        intake, link = self.intake, self.intake.link
        if intake.early or not link.delivered:
            return False
        if link.connected:
            return True
        # Without a connection, declarations and problems are untold. On leaving they are worth one attempt.
        if intake.suspended:
            return bool(self.attempts) or not link.problems
        return not (intake.tracked or link.problems)

    def _settle(self) -> None:
        self._pump()
        self._alarm.relieved()

    def _pump(self, *, confirm: bool = False, paced: bool = True) -> None:
        link = self.intake.link
        with self.intake.lock:
            if confirm:
                link.confirm()
            link.pump(paced=paced)
            if self.finished or link.sendable:
                self._sendable.notify()
        self.changed.notify()

    def _is_passing(self, error: TallywireError, *, name_may_clear: bool) -> bool:
        if isinstance(error, Refused):
            return error.code in _PASSING or (error.code == "name" and name_may_clear)
        return self.joined if isinstance(error, PeerError) else isinstance(error, LinkError)

    def _failed(self, error: TallywireError, *, name_may_clear: bool) -> None:
        if self.finished:
            return
        code = error.code if isinstance(error, Refused) else None
        if code is not None:
            error = Refused(f"the coordinator at {self.address.url} refused this site: {error}", code)
        elif isinstance(error, LinkError):
            error = type(error)(f"cannot reach the coordinator at {self.address.url}: {error}")
        passing = self._is_passing(error, name_may_clear=name_may_clear)
        if not (passing or self._stubborn):
            raise error
        if code in ("invalid", "state"):  # the same reports would be refused again
            with self.intake.lock:
                self.intake.link.start_over()
        if code == "unknown":  # it has started over, and will be welcome
            self._retry_now = True
        elif (self.joined or self._stubborn) and str(error) != str(self.error):
            logger = user_log if self.loud and not passing else log
            logger.warning(f"{error}; trying again", site=self.intake.link.name)
        self.error = error

    async def _session(self) -> None:
        link = self.intake.link
        with self.intake.lock:
            self.intake.collect()  # the hello moves the panes on, and these elements belong before that
            hello = link.hello(self.address.token)
        channel, payloads = await greeted(self.address.url, self.address.tls, hello)
        try:
            await self._hand_over(payloads)
            self.joined = True
            self.error = None
            self.attempts += 1
            log.info("connected", site=link.name, url=self.address.url)
            self.changed.notify()
            async with background() as group:
                group.start_soon(self._write, channel)
                while True:
                    await self._hand_over(await channel.receive_all())
        finally:
            with self.intake.lock:
                link.disconnect()
            self.changed.notify()
            await channel.close()

    async def _hand_over(self, payloads: list[bytes]) -> None:
        if error := await self._actor.ask(Frames(payloads), timeout=float("inf")):
            raise error

    async def _write(self, channel: Channel) -> None:
        intake, link = self.intake, self.intake.link
        with contextlib.suppress(LinkError):  # the reader will notice too, and may find a refusal that says why
            while True:
                await self._sendable.until(lambda: link.sendable or (self.finished and link.delivered))
                with intake.lock:
                    data = link.take()
                self.changed.notify()
                await channel.send(data or link.goodbye())
                if not data:
                    return  # the coordinator closes, once it has committed the goodbye
