"""Many workers from a few recordings. Each has a connection of its own, and writes what its recording did, on time."""

import contextlib
import resource
import socket
import time
from collections.abc import Sequence
from typing import Self

import numpy as np

from tallywire.core import wire
from tallywire.transports.codec import FrameSplitter, unframed
from tallywire.transports.sockets import host_and_port

from .processes import WARM, Recording, Served, Tree

_WORKERS_PER_HOST = 8
_STAGGER = 0.25  # seconds over which the workers of one recording are spread


class Fleet:
    """Workers that connect when the block begins, at the time `WARM` of the tree's clock."""

    def __init__(self, recordings: Sequence[Recording], workers: int, tree: Tree, served: Served) -> None:
        self.bytes = 0  # written after the hellos
        self._tree = tree
        self._served = served
        self._recordings = [recordings[worker % len(recordings)] for worker in range(workers)]
        self._sockets: list[socket.socket] = []
        self._written = [1] * workers  # of each one's writes
        self._played = 0  # of all
        rows = [np.array([(when, _words(data)) for when, data in recording[1:]]) for recording in recordings]
        delays = np.random.default_rng(0).uniform(0, _STAGGER, workers)
        each = [rows[worker % len(rows)] + (delay, 0) for worker, delay in enumerate(delays)]
        times, words = np.concatenate(each).T
        order = times.argsort(kind="stable")
        self._times, self._words = times[order], words[order].cumsum()
        self._writers = np.repeat(np.arange(workers), list(map(len, each)))[order]

    def __enter__(self) -> Self:
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        self._words += self._served.stored_words
        self._tree.set_clock(WARM)
        for worker, recording in enumerate(self._recordings):
            name = f"host-{worker // _WORKERS_PER_HOST}/{worker}"
            hello = wire.parse_hello(unframed(recording[0][1]))
            self._sockets.append(sock := socket.create_connection(host_and_port(self._served.url)))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            hello = hello._replace(name=name, incarnation=name.encode(), origin=name.encode())
            sock.sendall(wire.encode_hello(hello))
        return self

    def __exit__(self, *_: object) -> None:
        for sock in self._sockets:
            sock.close()

    @property
    def seconds(self) -> float:
        """Since `WARM`."""
        return self._tree.now() - WARM

    def play(self, until: float, *, only: int | None = None) -> None:
        """Write all that is due until so many `seconds`. With `only`, the later workers fall silent for good."""
        end = int(self._times.searchsorted(WARM + until))
        while self._played < end:
            due = min(int(self._times.searchsorted(self._tree.now())), end)
            for worker in self._writers[self._played : due].tolist():
                if only is None or worker < only:
                    self._sockets[worker].sendall(data := self._recordings[worker][self._written[worker]][1])
                    self._written[worker] += 1
                    self.bytes += len(data)
            self._played = max(due, self._played)
            time.sleep(0.0002)

    def hold(self, seconds: float) -> None:
        """Play until so many seconds, and keep the clock there until the coordinator has nothing left to do."""
        self.play(seconds)
        while self._served.is_busy():
            self._tree.set_clock(WARM + seconds)
        self._tree.set_clock(WARM + seconds)

    def lag(self, words: int) -> float:
        """How many seconds a coordinator is behind, if it has so many words in its `traffic`."""
        handled = int(self._words.searchsorted(words, "right"))
        return 0.0 if handled >= self._played else self._tree.now() - float(self._times[handled])

    def closed(self) -> int:
        """How many connections the coordinator has ended."""
        count = 0
        for sock in self._sockets:
            with contextlib.suppress(BlockingIOError):
                while sock.recv(2**16, socket.MSG_DONTWAIT):
                    pass
                count += 1
        return count


def _words(data: bytes) -> int:
    """Of one write, as the coordinator's `traffic` counts them."""
    splitter = FrameSplitter(len(data))
    splitter.feed(data)
    words = 0
    for part in (part for payload in iter(splitter.next, None) for part in wire.parse_bundle(payload)):
        match part:
            case wire.Update(_, message) | wire.Columns(_, message):
                words += len(message)
            case wire.Window():
                words += sum(len(entries) for _, entries in part.panes)
    return words
