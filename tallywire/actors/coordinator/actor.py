"""The coordinator's actor: the only code that changes the hub, so a commit always sees it at rest."""

import time
from dataclasses import dataclass, field
from typing import Any

import anyio

from ...coordinator.hub import Hub, Peer
from ...errors import PeerError, Refused
from ...wire.frames import Hello
from ..actor import Actor
from ..tasks import Signal


@dataclass(eq=False)
class SiteConnection:
    """It is its own message: "look at me". It is in the mailbox at most once, so the mailbox cannot fill."""

    hello: Hello
    peer: Peer | None = None
    inbox: list[bytes] = field(default_factory=list)
    posted: bool = False
    ended: bool = False  # nothing more will arrive
    refusal: Refused | PeerError | None = None
    changed: Signal = field(default_factory=Signal)
    session: anyio.CancelScope = field(init=False)  # cancelled to close it, even while its writer is stuck


class HubActor(Actor):
    def __init__(self, hub: Hub, changed: Signal) -> None:
        self._hub = hub
        self._changed = changed
        self._connections: dict[Peer, SiteConnection] = {}

    def receive(self, connection: Any) -> None:
        hub, now = self._hub, time.time()
        payloads, connection.inbox, connection.posted = connection.inbox, [], False
        try:
            if connection.peer is None and not (connection.refusal or connection.ended):
                connection.peer = hub.greet(connection.hello, now)
                self._connections[connection.peer] = connection
            for payload in payloads if connection.peer else ():
                hub.receive(connection.peer, payload, now)
        except (Refused, PeerError) as refusal:
            connection.refusal = refusal
            connection.session.cancel()
        if connection.peer is not None and (connection.ended or connection.refusal):
            hub.drop(connection.peer)

    async def on_idle(self) -> None:
        if self._hub.uncommitted:
            await anyio.to_thread.run_sync(self._hub.commit)
        for peer in self._hub.release():
            if not peer.closed:
                self._connections[peer].changed.notify()
            elif peer in self._connections:
                self._connections.pop(peer).session.cancel()
        self._changed.notify()
