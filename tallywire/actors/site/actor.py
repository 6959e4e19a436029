"""A site's actor, and the task that keeps it connected."""

import asyncio
import contextlib
import random
import threading
from dataclasses import dataclass, field
from typing import Any

import anyio

from ... import limits
from ..._log import log
from ...errors import ConfigError, LinkError, PeerError, Refused, StateError, TallywireError
from ...site.intake import Intake
from ...transports.base import TLS
from ...transports.channel import Channel, greeted
from ..actor import Actor, ActorRef
from ..supervisor import Supervisor
from ..tasks import Signal, background

_PASSING = ("busy", "unknown")  # refusals that another attempt may get past
_NAME_SECONDS = 1.0  # a predecessor's connection may take this long to be seen as closed
_STABLE_SECONDS = 1.0  # a connection that lasts this long resets the back-off


@dataclass(frozen=True)
class Address:
    url: str
    token: str = field(repr=False)
    tls: TLS | None


class SiteActor(Actor):
    """Its messages are lists of frames, and None for "elements are waiting"."""

    def __init__(self, driver: "SiteDriver") -> None:
        self._driver = driver

    def receive(self, payloads: Any) -> TallywireError | None:
        try:
            for payload in payloads or ():
                self._driver.intake.receive(payload)
        except (LinkError, ConfigError, StateError) as error:
            return error  # it ends the connection, not the actor
        return None

    async def on_idle(self) -> None:
        self._driver.work()


class SiteDriver:
    """`linger` is how long the first element waits for others to join its batch.

    A `stubborn` site never gives up; any other raises a refusal that trying again cannot cure.
    """

    def __init__(self, intake: Intake, address: Address, *, linger: float = 0, stubborn: bool = False) -> None:
        self.intake = intake
        self.address = address
        self.changed = Signal()
        self.error: TallywireError | None = None  # why the last attempt or connection failed
        self.attempts = 0  # that have been answered or have failed
        self.joined = False  # at least once
        self.finished = False
        self.busy = False  # from a wake-up until the work that it asks for
        self._linger, self._stubborn = linger, stubborn
        self._leaving = self._hurry = False
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._actor: ActorRef

    async def start(self, supervisor: Supervisor) -> None:
        self._actor = await supervisor.spawn(SiteActor, self, name=f"site {self.intake.link.name!r}")
        self.intake.wake = self._wake
        if self.intake.dirty:
            self._wake()

    def work(self, *, confirm: bool = False) -> None:
        self.busy = False
        with self.intake.lock:
            self.intake.collect()
            if confirm:
                self.intake.link.confirm()
            self.intake.link.pump()
        self.changed.notify()

    async def stay_connected(self) -> None:
        pause, longest = limits.BACKOFF_SECONDS
        first = anyio.current_time()
        while not self.finished:
            began = anyio.current_time()
            try:
                await self._session()
            except (LinkError, ConfigError, StateError) as error:
                self._failed(error, name_may_clear=self.joined or began < first + _NAME_SECONDS)
            self.attempts += 1
            self.changed.notify()
            if anyio.current_time() > began + _STABLE_SECONDS:
                pause = limits.BACKOFF_SECONDS[0]
            with anyio.move_on_after(random.SystemRandom().uniform(pause / 2, pause)):
                await self.changed.until(lambda: self.finished or self._hurry)
            self._hurry = False
            pause = min(2 * pause, 0.25 if self._leaving else longest)

    async def deliver(self, patience: float) -> bool:
        """Wait until all is acknowledged, or until nothing has been for `patience` seconds."""
        intake = self.intake
        self._hurry = not intake.link.connected
        self.work(confirm=True)
        while not intake.delivered:
            with anyio.move_on_after(patience) as waiting:
                await self._progress(intake.link.outbox.acked)
                self.work(confirm=True)
            if waiting.cancelled_caught:
                return False
        return True

    async def leave(self, patience: float) -> bool:
        """Deliver what there is, then say goodbye. Return whether all was delivered."""
        self._leaving = True
        delivered = await self.deliver(patience)
        if delivered and self.intake.link.connected:
            with self.intake.lock:
                self.intake.link.leave()
            await self.deliver(patience)
        self.intake.closed = self.finished = True
        self.changed.notify()
        if delivered:
            with anyio.move_on_after(limits.INTERRUPT_SECONDS):
                await self.changed.until(lambda: not self.intake.link.connected)
        return delivered

    async def _progress(self, acked: int) -> None:
        await self.changed.until(lambda: self.intake.link.outbox.acked != acked or self.intake.delivered)

    def _wake(self) -> None:
        if self.busy:
            return
        self.busy = True
        if threading.get_ident() == self._thread and not self._linger:
            self._post()
        else:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._loop.call_later, self._linger, self._post)

    def _post(self) -> None:
        if self._actor.alive:
            self._actor.tell(None)

    def _failed(self, error: TallywireError, *, name_may_clear: bool) -> None:
        if self.finished:
            return
        code = error.code if isinstance(error, Refused) else None
        if code is not None:
            error = Refused(f"the coordinator at {self.address.url} refused this site: {error}", code)
        elif isinstance(error, LinkError):
            error = type(error)(f"cannot reach the coordinator at {self.address.url}: {error}")
        passing = code in _PASSING or (code == "name" and name_may_clear) or type(error) is LinkError
        passing = passing or (isinstance(error, PeerError) and self.joined)
        if not (passing or self._stubborn):
            raise error
        if code in ("invalid", "state"):  # the same reports would be refused again
            with self.intake.lock:
                self.intake.link.start_over()
        if code != "unknown" and (self.joined or self._stubborn) and str(error) != str(self.error):
            log.warning(f"{error}; trying again", site=self.intake.link.name)
        self.error = error

    async def _session(self) -> None:
        link = self.intake.link
        with self.intake.lock:
            hello = link.hello(self.address.token)
        channel, payloads = await greeted(self.address.url, self.address.tls, hello)
        try:
            await self._hand_over(payloads)
            self.joined, self.error = True, None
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
        if error := await self._actor.ask(payloads, timeout=float("inf")):
            raise error

    async def _write(self, channel: Channel) -> None:
        intake = self.intake
        with contextlib.suppress(LinkError):  # the reader will notice too, and may find a refusal that says why
            while True:
                await self.changed.until(lambda: intake.link.sendable or (self.finished and intake.link.delivered))
                with intake.lock:
                    data = intake.link.take()
                self.changed.notify()
                await channel.send(data or intake.link.goodbye())
                if not data:
                    return  # the coordinator closes, once it has committed the goodbye
