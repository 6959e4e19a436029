"""StatsD datagrams to a site's recorders. docs/inputs.md says which metric takes which sample."""

import contextlib
import math
import random
import socket
from collections import Counter, deque
from typing import Any

import anyio

from .. import limits
from .._log import log
from ..actors.site.connect import Site
from ..errors import InvalidValue, LinkError
from ..inputs import Sample, parse_statsd
from ..metrics import Metric, label_names
from ..transports.channel import cause
from ..transports.tcp import bind, host_and_port, is_loopback
from ..wire.access import Access
from .config import EVENTS

_DATAGRAM_BYTES = 65_535
_BURST = 256  # datagrams between two turns of the event loop
_KERNEL_BYTES = 8 * limits.MIB  # asked for; the kernel may grant less
_EARLY_BYTES = 16 * limits.MIB  # datagrams kept until the metrics are known


async def open_port(address: str, *, insecure: bool) -> tuple[socket.socket, str]:
    url = f"udp://{address}"
    try:
        Access(insecure=insecure).check_exposure(url, local=await is_loopback(host_and_port(url)[0]), encrypted=False)
        sock, url = await bind(url, socket.SOCK_DGRAM)
    except OSError as error:
        raise LinkError(f"cannot listen on {url}: {cause(error)}") from None
    sock.setblocking(False)
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BYTES)
    return sock, url


class StatsdFeeder:
    """`unused` counts what was not recorded, by reason."""

    def __init__(self, site: Site, sock: socket.socket) -> None:
        self.unused: Counter[str] = Counter()
        self._site, self._sock = site, sock
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._random = random.Random()

    async def run(self) -> None:
        while True:
            with anyio.move_on_after(0.1 if self._waiting else math.inf):
                await anyio.wait_readable(self._sock)
            self.read(_BURST)

    def read(self, most: int) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(most):
                datagram = self._sock.recv(_DATAGRAM_BYTES)
                if self._waiting_bytes > _EARLY_BYTES:
                    self._note("datagrams dropped before the first contact")
                else:
                    self._waiting.append(datagram)
                    self._waiting_bytes += len(datagram) + 64
        while self._waiting and self._site.metrics:
            self._waiting_bytes = 0
            self._feed(self._waiting.popleft())

    def finish(self) -> None:
        self.read(_KERNEL_BYTES // 256)
        self._note("datagrams that were waiting for the first contact", len(self._waiting))

    def _feed(self, datagram: bytes) -> None:
        samples, bad = parse_statsd(datagram)
        self._note("bad lines", bad)
        for sample in samples:
            if sample.kind == "other":
                self._note("gauges, sets, events and checks, which are not supported")
                continue
            for metric in self._site.metrics:
                try:
                    self._record(metric, sample)
                except InvalidValue:
                    self._note(f"samples that {metric.name!r} could not take")

    def _record(self, metric: Metric, sample: Sample) -> None:
        column = metric.column or metric.name
        events = (sample.value if sample.kind == "counter" else 1) / sample.rate
        element: Any = None
        if metric.kind == "rank":
            if column != sample.name and not (column == "value" and sample.kind == "value"):
                return
            element, events = sample.value, 1 / sample.rate
        elif metric.kind == "frequency":
            if (element := _text(sample, column)) is None:
                return
        elif column not in (EVENTS, sample.name) and column not in sample.tags:
            return
        if metric.weight is not None:
            if metric.weight not in ("value", sample.name):
                return
            events = sample.value / sample.rate
        label = None if metric.by is None else (_text(sample, label_names(metric)[0]) or "")[: limits.LABEL_CHARS]
        self._site[metric.name].observe(element, self._whole(events), label)

    def _whole(self, events: float) -> int:
        """Round at random, so that a sample rate such as 0.3 adds no bias."""
        if not 0 <= events <= limits.WEIGHT:
            raise InvalidValue("out of range")
        whole = round(events)
        return whole if math.isclose(events, whole) else math.floor(events + self._random.random())

    def _note(self, reason: str, count: int = 1) -> None:
        if count:
            if reason not in self.unused:
                log.warning(f"StatsD: skipping {reason}; the total is shown on exit")
            self.unused[reason] += count


def _text(sample: Sample, column: str) -> str | None:
    return sample.tags.get(column, sample.name if column == "name" else None)
