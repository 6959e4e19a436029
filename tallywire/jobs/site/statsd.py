"""Take StatsD datagrams off their sockets as fast as they come, and record them as fast as that can be done."""

from collections import deque
from collections.abc import Iterator, Sequence

import anyio

from ...actors.site.connect import Site
from ...site.link import SiteLink
from . import limits
from .auto import Auto
from .job import Targets
from .samples import SampleFeeder
from .sockets import BUFFER_ADVICE, Listener
from .untracked import Untracked


class StatsdReceiver:
    """Datagrams wait in a backlog between the two. They are received from the start, and recorded after `begin`."""

    def __init__(self, site: Site, link: SiteLink, listeners: Sequence[Listener]) -> None:
        self._site = site
        self._link = link
        self._listeners = listeners
        self._untracked = Untracked(site)
        self._feeder: SampleFeeder | None = None
        self._revision = link.revision
        self._backlog: deque[bytes] = deque()
        self._backlog_bytes = 0

    async def receive(self, listener: Listener) -> None:
        while True:
            await anyio.wait_readable(listener.socket)
            self._take(listener, limits.RECEIVED_AT_ONCE)
            await self._catch_up()

    async def begin(self, targets: Targets, auto: Auto | None) -> None:
        self._feeder = SampleFeeder(self._site, targets, auto, self._untracked)
        await self._catch_up()

    def finish(self) -> Iterator[str]:
        """Record all that has arrived, and return the lines that say what was not tracked."""
        for listener in self._listeners:
            self._take(listener, limits.BACKLOG_BYTES // limits.BACKLOG_BYTES_EACH)
        if self._feeder is not None:
            self._record(self._feeder, self._backlog_bytes)
        elif self._backlog:
            self._untracked.add(self._listeners[0].url, "datagrams waiting for the first contact", len(self._backlog))
        return self._untracked.summary()

    async def _catch_up(self) -> None:
        while self._feeder is not None:
            self._record(self._feeder, limits.RECORDED_BYTES_AT_ONCE)
            if not self._backlog:
                return
            await anyio.lowlevel.checkpoint()
            for listener in self._listeners:
                self._take(listener, limits.RECEIVED_AT_ONCE)

    def _take(self, listener: Listener, most: int) -> None:
        for datagram in listener.receive(most):
            if len(datagram) > limits.DATAGRAM_BYTES:
                self._untracked.add(listener.url, f"datagrams longer than {limits.DATAGRAM_BYTES:,} bytes")
            elif self._backlog_bytes > limits.BACKLOG_BYTES:
                self._untracked.add(listener.url, "datagrams dropped because the site's backlog was full")
            else:
                self._backlog.append(datagram)
                self._backlog_bytes += len(datagram) + limits.BACKLOG_BYTES_EACH
        if drops := listener.take_drops():
            self._untracked.add(listener.url, f"datagrams dropped by the kernel ({BUFFER_ADVICE})", drops)

    def _record(self, feeder: SampleFeeder, most_bytes: int) -> None:
        if self._link.revision != self._revision:
            self._revision = self._link.revision
            feeder.forget_metrics()
        until = self._backlog_bytes - most_bytes
        while self._backlog and self._backlog_bytes > until:
            datagram = self._backlog.popleft()
            self._backlog_bytes -= len(datagram) + limits.BACKLOG_BYTES_EACH
            feeder.feed(datagram)
        self._untracked.tell_coordinator()
