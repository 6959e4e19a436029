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
from ..core.site.buffers import Buffers
from ..core.site.link import SiteLink
from ..core.wire import Traffic
from ..errors import ActorError, ConfigError
from ..protocols.base import Protocol
from .actor import Supervisor
from .connect import Site
from .serve import CoordinatorServer, serve
from .site import SiteActor
from .site_connection import Address
from .tasks import background

_AT_ONCE = 128  # sites that connect together


class Swarm(Answers):
    """A coordinator and its sites as actors in one process: `async with Swarm(metrics, sites=64) as swarm:`.

    `transport` is `memory`, `tcp`, `unix`, or a URL.
    """

    def __init__(
        self, metrics: Iterable[Metric], sites: int, transport: str = "memory", seed: int | None = None
    ) -> None:
        if transport not in ("memory", "tcp", "unix") and "://" not in transport:
            raise ConfigError(f"unknown transport {transport!r}; choose memory, tcp or unix")
        self._plan = checked(metrics), whole(sites, limits.SITES, "sites"), transport, seed
        self._running: AbstractAsyncContextManager[None] | None = None
        self._coordinator: CoordinatorServer
        self._actors: Sequence[SiteActor] = ()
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
        while restless := [actor for actor in self._actors if not _at_rest(core, actor)]:
            for actor in restless:
                actor.hurry()  # it cuts the linger short
            for actor in restless:
                await actor.changed.until(partial(_has_said_all, actor))
                await coordinator_changed.until(partial(_has_heard_all, core, actor))
                await actor.changed.until(partial(_has_been_told_all, core, actor))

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
            actors = []
            for number in range(count):
                buffers = Buffers()
                link = SiteLink(f"site-{number}", generator(seed, 1, number), buffers.problems, protocols)
                actors.append(SiteActor(link, buffers, address))
            for start in range(0, count, _AT_ONCE):
                for actor in actors[start : start + _AT_ONCE]:
                    await actor.start(supervisor, group)
                for actor in actors[start : start + _AT_ONCE]:
                    await actor.first_contact(limits.CLOSE_SECONDS)
            self._actors = actors
            self.sites = [Site(actor) for actor in actors]
            try:
                yield
                await self.settle()
            finally:
                for actor in actors:
                    actor.buffers.close()
            async with anyio.create_task_group() as leaving:
                for actor in actors:
                    leaving.start_soon(actor.leave, limits.CLOSE_SECONDS)


def _peer_of(core: CoordinatorCore, actor: SiteActor) -> Peer | None:
    member = core.sites.latest.get(actor.name)
    return None if member is None else core.peers.get(member.number)


def _has_said_all(actor: SiteActor) -> bool:
    return actor.buffers.closed or (actor.status.connected and actor.status.idle and not actor.is_busy)


def _has_heard_all(core: CoordinatorCore, actor: SiteActor) -> bool:
    peer, (sent, _) = _peer_of(core, actor), actor.status.frames
    return peer is None or (peer.received >= sent and not peer.staged)


def _has_been_told_all(core: CoordinatorCore, actor: SiteActor) -> bool:
    peer, (_, heard) = _peer_of(core, actor), actor.status.frames
    if peer is None:  # its link has been cut, and it has yet to notice
        return actor.buffers.closed or not actor.status.connected
    return not peer.ready and heard >= peer.told


def _at_rest(core: CoordinatorCore, actor: SiteActor) -> bool:
    return _has_said_all(actor) and _has_heard_all(core, actor) and _has_been_told_all(core, actor)
