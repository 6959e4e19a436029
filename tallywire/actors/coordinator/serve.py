"""`serve`: a coordinator that sites and query clients connect to."""

import math
import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import anyio

from ... import limits
from ..._seeds import generator
from ...answers.engine import Engine
from ...answers.source import Answers
from ...answers.view import View
from ...coordinator.hub import Hub
from ...errors import ActorError, LinkError, StateError, TallywireError
from ...metrics import Metric, checked, whole
from ...storage.store import Store
from ...transports.base import TLS, Listener
from ...transports.channel import cause
from ...transports.schemes import transport_for
from ...wire.access import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, Access, AccessControl, find_token
from ...wire.keys import Traffic
from ..actor import ActorRef
from ..supervisor import Supervisor
from ..tasks import Signal, background
from .actor import Command, CoordinatorActor
from .gate import Gate
from .queries import answer_queries
from .watching import Watcher


class Internals(NamedTuple):
    """What the other parts of tallywire may know of a `Coordinator`. It is not public."""

    hub: Hub
    access: AccessControl
    changed: Signal  # notified whenever answers may have changed


class Coordinator(Answers):
    """Made by `serve`. Its answers can still be read after it has stopped."""

    def __init__(self, internals: Internals, listener: Listener, actor: ActorRef) -> None:
        #: Where sites connect, with the real port.
        self.url = listener.url
        self._internals = internals
        self._listener = listener
        self._actor = actor
        self._engine = Engine(internals.hub.reader)
        self._watcher = Watcher(self, internals.changed)

    @property
    def traffic(self) -> Traffic:
        return self._internals.hub.meter.traffic

    @property
    def sites(self) -> Mapping[str, str]:
        """Each site's state by name: `connected`, `disconnected`, or `left` after a goodbye."""
        return self._internals.hub.reader.site_states()

    def changes(self, *names: str) -> AsyncIterator[View]:
        """Each named metric (or every one) now, and again whenever its answers may have changed.

        A slow reader skips to the newest state, so nothing queues up.
        """
        return self._watcher.changes(names)

    def updates(self, *names: str) -> AsyncIterator[list[str]]:
        """The names of the metrics that have changed: now, and after every change.

        Without names, also after a change of sites, problems or the list of metrics, so the list may be empty.
        """
        return self._watcher.updates(names)

    async def configure(self, metrics: Iterable[Metric], sites: int | None = None) -> None:
        """Add and change metrics, or the planned number of sites. No data is lost, also of metrics left out here."""
        tracked, planned = _configuration(metrics, sites)
        await self._command(lambda hub: hub.configure(tracked, planned))

    async def reset(self, name: str) -> None:
        """Destroy a metric's data. It goes on from nothing. Raises `UnknownMetric`."""
        await self._command(lambda hub: hub.reset(name))

    async def remove(self, name: str) -> None:
        """Destroy a metric, with the problems listed under its name. Raises `UnknownMetric`."""
        await self._command(lambda hub: hub.remove(name))

    async def forget(self, site: str) -> list[str]:
        """Stop listing a site that is gone, and its forked children. Return their names. Their reports still count.

        Raises `InvalidValue` if there is no such site, or it is connected.
        """
        return list(await self._command(lambda hub: hub.forget(site)))

    async def _command(self, change: Callable[[Hub], Any]) -> Any:
        result = await self._actor.ask(Command(change), timeout=math.inf)
        if isinstance(result, TallywireError):
            raise result
        return result


def internals(coordinator: Coordinator) -> Internals:
    return coordinator._internals


def renew_access(coordinator: Coordinator, token: str | None, read_token: str | None) -> None:
    """Take new tokens, and read the certificates again. If they are unfit, raise `ConfigError` and keep the old."""
    control = coordinator._internals.access
    token, read_token = find_token(token, TOKEN_VARIABLE), find_token(read_token, READ_TOKEN_VARIABLE)
    control.replace(replace(control.access, token=token, read_token=read_token))
    coordinator._listener.reload(control.access.tls)


def _configuration(metrics: Iterable[Metric], sites: int | None) -> tuple[tuple[Metric, ...], int | None]:
    given = (metrics,) if isinstance(metrics, Metric) else tuple(metrics)
    return given and checked(given), None if sites is None else whole(sites, limits.SITES, "sites")


async def _listen(url: str, access: Access) -> Listener:
    transport = transport_for(url, access.tls)
    try:
        access.check_exposure(url, local=await transport.is_local(url), encrypted=transport.encrypted)
        return await transport.listen(url, access.tls)
    except OSError as error:
        raise LinkError(f"cannot listen on {url}: {cause(error)}") from None


@asynccontextmanager
async def serve(
    metrics: Iterable[Metric] = (),
    url: str = limits.DEFAULT_URL,
    sites: int | None = None,
    *,
    state: str | os.PathLike[str] | None = None,
    token: str | None = None,
    read_token: str | None = None,
    tls: TLS | None = None,
    insecure: bool = False,
    seed: int | None = None,
    closed: bool = False,
) -> AsyncIterator[Coordinator]:
    """Run a coordinator for the length of an `async with` block.

    metrics: those that every site is offered. Sites may declare more, unless it is `closed`.
    sites: how many sites the random methods plan for: as stored, or else 8. More may join, at the
        price of wider bounds.
    state: a directory in which the state survives restarts and crashes.
    token, read_token: what sites, and clients that may only query, must show. They default to
        the variables TALLYWIRE_TOKEN and TALLYWIRE_READ_TOKEN.
    insecure: allow listening beyond loopback without TLS and authentication.
    """
    tracked, planned = _configuration(metrics, sites)
    rng = generator(seed, 0)
    access = Access(find_token(token, TOKEN_VARIABLE), find_token(read_token, READ_TOKEN_VARIABLE), tls, insecure)
    try:
        async with AsyncExitStack() as stack:
            listener = await _listen(url, access)
            stack.push_async_callback(_close, listener)
            store = None
            if state is not None:
                store = Store(state, "coordinator")
                stack.callback(store.close)
            shared = Internals(Hub(tracked, planned, rng, store, closed=closed), AccessControl(access), Signal())
            supervisor = await stack.enter_async_context(Supervisor())
            actor = await supervisor.spawn(
                CoordinatorActor, shared.hub, shared.changed, name="coordinator", mailbox=limits.TOTAL
            )
            coordinator = Coordinator(shared, listener, actor)
            group = await stack.enter_async_context(background())
            answer = partial(answer_queries, coordinator, coordinator._watcher)
            gate = Gate(listener, shared.access, shared.hub, actor, answer)
            group.start_soon(gate.run, group)
            yield coordinator
    except ActorError as error:
        if isinstance(error.__cause__, StateError):
            raise error.__cause__ from None
        raise


async def _close(listener: Listener) -> None:
    with anyio.move_on_after(limits.INTERRUPT_SECONDS, shield=True):
        await listener.aclose()
