"""The coordinator's actor: the only code that changes the hub, so a commit always sees it at rest."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import anyio

from ...coordinator.hub import Hub
from ...coordinator.peers import Peer
from ...errors import InvalidValue, PeerError, Refused, UnknownMetric
from ...wire.frames import Hello
from ..actor import Actor
from ..tasks import Signal


@dataclass(eq=False)
class SiteConnection:
    """What a connection's tasks and the actor share."""

    hello: Hello
    peer: Peer | None = None
    inbox: list[bytes] = field(default_factory=list)
    posted: bool = False  # whether an `Attend` for it is in the mailbox
    ended: bool = False  # nothing more will arrive
    refusal: Refused | PeerError | None = None
    changed: Signal = field(default_factory=Signal)
    session: anyio.CancelScope = field(init=False)  # cancelled to close it, even while its writer is stuck


class Attend(NamedTuple):
    """A connection has begun, received frames or ended. It has one such message at most, so the mailbox cannot fill."""

    connection: SiteConnection


class Command(NamedTuple):
    """An operator's change. It is answered once it is committed, with its result or with the operator's mistake."""

    change: Callable[[Hub], Any]


class CoordinatorActor(Actor):
    """`changed` is notified whenever answers may have changed."""

    def __init__(self, hub: Hub, changed: Signal) -> None:
        self._hub = hub
        self._changed = changed
        self._connections: dict[Peer, SiteConnection] = {}

    def receive(self, message: Attend | Command) -> Awaitable[Any] | None:
        if isinstance(message, Command):
            return self._obey(message)
        self._attend(message.connection)
        return None

    async def on_idle(self) -> None:
        if self._hub.journal.uncommitted:
            await anyio.to_thread.run_sync(self._hub.commit)
        for peer in self._hub.release():
            if not peer.closed:
                self._connections[peer].changed.notify()
            elif peer in self._connections:
                self._connections.pop(peer).session.cancel()
        self._changed.notify()

    async def _obey(self, command: Command) -> Any:
        try:
            result = command.change(self._hub)
        except (InvalidValue, UnknownMetric) as mistake:
            return mistake
        await self.on_idle()
        return result

    def _attend(self, connection: SiteConnection) -> None:
        hub = self._hub
        payloads, connection.inbox = connection.inbox, []
        connection.posted = False
        try:
            if connection.peer is None and not (connection.refusal or connection.ended):
                connection.peer = hub.greet(connection.hello)
                self._connections[connection.peer] = connection
            if connection.peer is not None:
                for payload in payloads:
                    hub.receive(connection.peer, payload)
        except (Refused, PeerError) as refusal:
            connection.refusal = refusal
            connection.session.cancel()
        if connection.peer is not None and (connection.ended or connection.refusal):
            hub.drop(connection.peer)
        connection.changed.notify()
