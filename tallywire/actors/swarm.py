"""A coordinator and its sites in one process, over a real transport."""

import os
import secrets
import tempfile
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from types import TracebackType
from typing import Self

import anyio

from .. import limits
from ..core.answers.view import Answers, View
from ..core.coordinator.core import CoordinatorCore, Peer
from ..core.metrics import Metric, checked, whole
from ..core.seeds import generator
from ..core.site.intake import Intake
from ..core.site.link import SiteLink
from ..core.wire import Traffic
from ..errors import ActorError, ConfigError
from ..protocols.base import Protocol
from .actor import Supervisor
from .serve import CoordinatorServer, serve
from .site.connect import Site, first_contact
from .site.driver import Address, SiteDriver
from .tasks import background

_AT_ONCE = 128  # sites that connect together


class Swarm(Answers):
    """`async with Swarm(metrics, sites=64) as swarm:`. `transport` is `memory`, `tcp`, `unix`, or a URL."""

    def __init__(
        self, metrics: Iterable[Metric], sites: int, transport: str = "memory", seed: int | None = None
    ) -> None:
        if transport not in ("memory", "tcp", "unix") and "://" not in transport:
            raise ConfigError(f"unknown transport {transport!r}; choose memory, tcp or unix")
        self._plan = checked(metrics), whole(sites, limits.SITES, "sites"), transport, seed
        self._running: AbstractAsyncContextManager[None] | None = None
        self._coordinator: CoordinatorServer
        self._drivers: Sequence[SiteDriver] = ()
        self.sites: Sequence[Site] = ()

    async def __aenter__(self) -> Self:
        self._running = self._run(*self._plan)
        await self._running.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool | None:
        assert self._running is not None
        return await self._running.__aexit__(kind, error, traceback)

    def __getitem__(self, name: str) -> View:
        if not self.sites:
            raise ActorError("a swarm answers once it has been entered with `async with`")
        return super().__getitem__(name)

    @property
    def traffic(self) -> Traffic:
        return self._coordinator.traffic

    def changes(self, *names: str) -> AsyncIterator[View]:
        """See `Coordinator.changes`."""
        return self._coordinator.changes(*names)

    def updates(self, *names: str) -> AsyncIterator[list[str]]:
        """See `Coordinator.updates`."""
        return self._coordinator.updates(*names)

    async def settle(self) -> None:
        """Wait until nothing is in flight. This forces no report."""
        core, coordinator_changed = self._coordinator.core, self._coordinator.changed
        while restless := [driver for driver in self._drivers if not _at_rest(core, driver)]:
            for driver in restless:
                driver.hurry()  # it cuts the linger short
            for driver in restless:
                await driver.changed.until(partial(_has_said_all, driver))
                await coordinator_changed.until(partial(_has_heard_all, core, driver))
                await driver.changed.until(partial(_has_been_told_all, core, driver))

    @asynccontextmanager
    async def _run(
        self, metrics: Sequence[Metric], count: int, transport: str, seed: int | None
    ) -> AsyncIterator[None]:
        protocols = [metric.method for metric in metrics if isinstance(metric.method, Protocol)]
        token = secrets.token_hex(8)  # other users of this machine can reach a loopback port
        async with AsyncExitStack() as stack:
            url = {"memory": f"memory://swarm-{secrets.token_hex(8)}", "tcp": "tcp://127.0.0.1:0"}.get(
                transport, transport
            )
            if transport == "unix":
                url = "unix://" + os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "swarm")
            coordinator = await stack.enter_async_context(
                serve(metrics, url, count, token=token, read_token="", seed=seed)
            )
            assert isinstance(coordinator, CoordinatorServer)
            self._coordinator, self._engine = coordinator, coordinator.engine
            supervisor = await stack.enter_async_context(Supervisor())
            group = await stack.enter_async_context(background())
            address = Address(self._coordinator.url, token, None)
            drivers = [
                SiteDriver(Intake(SiteLink(f"site-{number}", generator(seed, 1, number), protocols)), address)
                for number in range(count)
            ]
            for start in range(0, count, _AT_ONCE):
                for driver in drivers[start : start + _AT_ONCE]:
                    await driver.start(supervisor)
                    group.start_soon(driver.stay_connected)
                for driver in drivers[start : start + _AT_ONCE]:
                    await first_contact(driver, limits.CLOSE_SECONDS)
            self._drivers = drivers
            self.sites = [Site(driver) for driver in drivers]
            try:
                yield
                await self.settle()
                async with anyio.create_task_group() as leaving:
                    for driver in drivers:
                        leaving.start_soon(driver.leave, limits.CLOSE_SECONDS)
            finally:
                for driver in drivers:
                    driver.intake.closed = True


def _peer_of(core: CoordinatorCore, driver: SiteDriver) -> Peer | None:
    member = core.sites.latest.get(driver.intake.link.name)
    return None if member is None else core.peers.get(member.number)


def _has_said_all(driver: SiteDriver) -> bool:
    link = driver.intake.link
    return driver.intake.closed or (link.connected and link.idle and not driver.busy)


def _has_heard_all(core: CoordinatorCore, driver: SiteDriver) -> bool:
    peer = _peer_of(core, driver)
    return peer is None or (peer.received >= driver.intake.link.sent and not peer.staged)


def _has_been_told_all(core: CoordinatorCore, driver: SiteDriver) -> bool:
    peer, link = _peer_of(core, driver), driver.intake.link
    if peer is None:  # its link has been cut, and it has yet to notice
        return driver.intake.closed or not link.connected
    return not peer.ready and link.heard >= peer.told


def _at_rest(core: CoordinatorCore, driver: SiteDriver) -> bool:
    return _has_said_all(driver) and _has_heard_all(core, driver) and _has_been_told_all(core, driver)
