"""A coordinator and its sites in one process, over a real transport."""

import os
import secrets
import tempfile
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from types import TracebackType
from typing import Self

import anyio

from .. import limits
from .._seeds import generator
from ..answers.source import Answers
from ..answers.view import View
from ..errors import ActorError, ConfigError
from ..metrics import Metric, checked, whole
from ..protocols.base import Protocol
from ..site.intake import Intake
from ..site.link import SiteLink
from ..wire.keys import Traffic
from .coordinator.serve import Coordinator, serve
from .site.actor import Address, SiteDriver
from .site.connect import Site, first_contact
from .supervisor import Supervisor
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
        self._coordinator: Coordinator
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

    async def settle(self) -> None:
        """Wait until nothing is in flight. This forces no report."""
        while restless := [site for site in self.sites if not self._at_rest(site)]:
            for site in restless:
                await site._driver.changed.until(lambda site=site: self._at_rest(site))  # type: ignore[misc]

    def _at_rest(self, site: Site) -> bool:
        hub, link = self._coordinator._hub, site._intake.link
        if site._intake.closed:
            return True
        peer = hub.peers.get(hub.names[link.name].number)
        if peer is None or peer.staged or peer.ready or peer.told != link.heard:
            return False
        return not site._driver.busy and link.delivered

    def _site_states(self) -> dict[str, str]:
        return self._coordinator._site_states()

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
            self._coordinator = await stack.enter_async_context(
                serve(metrics, url, count, token=token, read_token="", seed=seed)
            )
            self._engine = self._coordinator._engine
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
