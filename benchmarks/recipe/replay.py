"""Many workers from a few recordings: each has a connection of its own, and writes what its recording wrote, when it did."""

import contextlib
import resource
import socket
import time
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from tallywire.core.wire import encode_hello, parse_hello
from tallywire.transports.codec import unframed
from tallywire.transports.sockets import host_and_port

from .processes import WARM, Recording

_WORKERS_PER_HOST = 8
_STAGGER = 0.25  # seconds over which the workers of one recording are spread


class Fleet:
    """Workers that connect when the block begins. `now` gives the time of their recordings."""

    def __init__(self, recordings: Sequence[Recording], workers: int, url: str, now: Callable[[], float]) -> None:
        self._recordings = [recordings[worker % len(recordings)] for worker in range(workers)]
        self._address = host_and_port(url)
        self._now = now
        self._sockets: list[socket.socket] = []
        delays = np.random.default_rng(0).uniform(0, _STAGGER, workers)
        times = [np.array([when for when, _ in recording[1:]]) for recording in recordings]
        each = [times[worker % len(times)] + delay for worker, delay in enumerate(delays)]
        order = np.concatenate(each).argsort(kind="stable")
        self._times = np.concatenate(each)[order]
        self._writers = np.repeat(np.arange(workers), list(map(len, each)))[order]
        self._written = [1] * workers  # of each one's writes
        self._played = 0

    def __enter__(self) -> Self:
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        for worker, recording in enumerate(self._recordings):
            name = f"host-{worker // _WORKERS_PER_HOST}/{worker}"
            hello = parse_hello(unframed(recording[0][1]))
            self._sockets.append(sock := socket.create_connection(self._address))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.sendall(encode_hello(hello._replace(name=name, incarnation=name.encode(), origin=name.encode())))
        return self

    def __exit__(self, *_: object) -> None:
        for sock in self._sockets:
            sock.close()

    def play(self, until: float, *, paced: bool = True) -> None:
        """Write all that is due until so many seconds after `WARM`."""
        end = int(self._times.searchsorted(WARM + until))
        while self._played < end:
            due = min(int(self._times.searchsorted(self._now())), end) if paced else end
            for worker in self._writers[self._played : due].tolist():
                self._sockets[worker].sendall(self._recordings[worker][self._written[worker]][1])
                self._written[worker] += 1
            self._played = max(due, self._played)
            time.sleep(0.0002)

    def closed(self) -> int:
        """How many connections the coordinator has ended."""
        count = 0
        for sock in self._sockets:
            with contextlib.suppress(BlockingIOError):
                while sock.recv(2**16, socket.MSG_DONTWAIT):
                    pass
                count += 1
        return count
