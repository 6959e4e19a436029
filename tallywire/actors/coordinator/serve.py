"""`serve`: a coordinator that sites and query clients connect to."""

import os
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import anyio

from ... import limits
from ..._seeds import generator
from ...answers.engine import Engine
from ...answers.source import Answers
from ...answers.view import View
from ...coordinator.hub import Hub
from ...errors import ActorError, LinkError, StateError
from ...metrics import Metric, checked, whole
from ...storage.store import Store
from ...transports.base import TLS, Listener
from ...transports.channel import cause
from ...transports.schemes import transport_for
from ...wire.access import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, Access, find_token
from ...wire.keys import Traffic
from ..supervisor import Supervisor
from ..tasks import Signal, background
from .actor import HubActor
from .gate import Gate
from .queries import Watcher, answer_queries


class Coordinator(Answers):
    """Made by `serve`. Its answers can still be read after it has stopped."""

    def __init__(self, hub: Hub, url: str, access: Access) -> None:
        #: Where sites connect, with the real port.
        self.url = url
        self._hub = hub
        self._access = access
        self._engine = Engine(hub.ledger, time.time, hub.disconnected)
        self._changed = Signal()
        self._watcher = Watcher(self, self._changed)

    @property
    def traffic(self) -> Traffic:
        return self._hub.traffic

    @property
    def sites(self) -> Mapping[str, str]:
        """Each site's state by name: `connected`, `disconnected`, or `left` after a goodbye."""
        return self._site_states()

    async def changes(self, *names: str) -> AsyncIterator[View]:
        """Each named metric (or every one) now, and again whenever its answers may have changed.

        A slow reader skips to the newest state, so nothing queues up.
        """
        names = names or tuple(metric.name for metric in self.metrics)
        seen: tuple[object, ...] = (None,) * len(names)
        while True:
            stamps = await self._watcher.wait(names, seen)
            for name, stamp, before in zip(names, stamps, seen, strict=True):
                if stamp != before:
                    yield self[name]
            seen = stamps

    def _site_states(self) -> dict[str, str]:
        with self._hub.ledger.lock:
            return {name: member.status for name, member in sorted(self._hub.names.items())}


async def _listen(url: str, access: Access) -> Listener:
    transport = transport_for(url, access.tls)
    try:
        access.check_exposure(url, local=await transport.is_local(url), encrypted=transport.encrypted)
        return await transport.listen(url, access.tls)
    except OSError as error:
        raise LinkError(f"cannot listen on {url}: {cause(error)}") from None


@asynccontextmanager
async def serve(
    metrics: Iterable[Metric],
    url: str,
    sites: int,
    *,
    state: str | os.PathLike[str] | None = None,
    token: str | None = None,
    read_token: str | None = None,
    tls: TLS | None = None,
    insecure: bool = False,
    seed: int | None = None,
) -> AsyncIterator[Coordinator]:
    """Run a coordinator for the length of an `async with` block.

    sites: how many sites to plan for. More may join, at the price of wider bounds.
    state: a directory in which the state survives restarts and crashes.
    token, read_token: what sites, and clients that may only query, must show. They default to
        the variables TALLYWIRE_TOKEN and TALLYWIRE_READ_TOKEN.
    insecure: allow listening beyond loopback without TLS and authentication.
    """
    tracked, planned, rng = checked(metrics), whole(sites, limits.SITES, "sites"), generator(seed, 0)
    access = Access(find_token(token, TOKEN_VARIABLE), find_token(read_token, READ_TOKEN_VARIABLE), tls, insecure)
    try:
        async with AsyncExitStack() as stack:
            listener = await _listen(url, access)
            stack.push_async_callback(_close, listener)
            store = None
            if state is not None:
                store = Store(state, "coordinator")
                stack.callback(store.close)
            coordinator = Coordinator(Hub(tracked, planned, rng, store), listener.url, access)
            supervisor = await stack.enter_async_context(Supervisor())
            hub, changed = coordinator._hub, coordinator._changed
            actor = await supervisor.spawn(HubActor, hub, changed, name="coordinator", mailbox=limits.TOTAL)
            group = await stack.enter_async_context(background())
            gate = Gate(listener, access, hub, actor, partial(answer_queries, coordinator, coordinator._watcher))
            group.start_soon(gate.run, group)
            yield coordinator
    except ActorError as error:
        if isinstance(error.__cause__, StateError):
            raise error.__cause__ from None
        raise


async def _close(listener: Listener) -> None:
    with anyio.move_on_after(limits.INTERRUPT_SECONDS, shield=True):
        await listener.aclose()
