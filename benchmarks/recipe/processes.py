"""The recipe's requests, and the processes that serve them under one tree of the package."""

import os
import pickle
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import tallywire as tw

from ..workloads import REQUEST_LABELS, SLOW_SECONDS, in_flight, web_requests

EPOCH = 1_800_000_000  # as in programs.py
WARM = 390  # seconds that pass before anything is measured: the window is full, and the next pane begins 30 s later

Request = tuple[float, float, tuple[str, str], str, str, float]  # end, latency, label, path, client, others in flight
Recording = list[tuple[float, bytes]]  # what a worker wrote to its connection, and when


def requests(rate: float, workers: int, seconds: float, slow_from: float = np.inf) -> list[list[Request]]:
    """Each worker's requests until so many seconds after `WARM`. Every second one is slow from `slow_from` on."""
    paths, clients = web_requests(rate, workers, WARM + seconds)
    found = []
    for events, visits in zip(paths.played, clients.played, strict=True):
        slow = (events.times > WARM + slow_from) & (np.arange(len(events.times)) % 2 == 0)
        events = events._replace(values=np.where(slow, SLOW_SECONDS, events.values))
        columns = (
            events.times.tolist(),
            events.values.tolist(),
            [REQUEST_LABELS[label] for label in events.labels],
            map(paths.spell, events.items.tolist()),
            map(clients.spell, visits.items.tolist()),
            in_flight(events).tolist(),
        )
        found.append(list(zip(*columns, strict=True)))
    return found


class Served(NamedTuple):
    """A running coordinator."""

    url: str
    http: str
    process: psutil.Process
    started: float  # the seconds until it listened
    idle_memory: int  # bytes then
    stored_words: int  # in its traffic then

    def cpu(self) -> float:
        return cpu_seconds(self.process)

    def memory(self) -> int:
        """The bytes that it has taken since it began to listen."""
        return self.process.memory_info().rss - self.idle_memory

    def is_busy(self) -> bool:
        before = self.cpu()
        time.sleep(0.2)
        return self.cpu() - before > 0.05


def cpu_seconds(process: psutil.Process) -> float:
    """Of all its threads. Linux counts them to the nanosecond, where `cpu_times` goes by hundredths of a second."""
    tasks = Path(f"/proc/{process.pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9 or sum(process.cpu_times()[:2])


class Tree:
    """A directory with the package in it, and a clock that all its processes share."""

    def __init__(self, directory: Path, scratch: Path) -> None:
        self.directory = directory
        self.scratch = Path(tempfile.mkdtemp(dir=scratch))
        self._clock = self.scratch / "clock"
        self._clock.touch()
        self.set_clock(0)

    def set_clock(self, seconds: float) -> None:
        """To this many seconds of a recording's time."""
        with self._clock.open("r+b") as file:
            file.write(struct.pack("d", EPOCH + seconds - time.time()))

    def now(self) -> float:
        return time.time() + struct.unpack("d", self._clock.read_bytes())[0] - EPOCH

    @contextmanager
    def running(self, *arguments: object) -> Iterator[subprocess.Popen[str]]:
        """One of the programs of programs.py."""
        with subprocess.Popen(
            [sys.executable, Path(__file__).with_name("programs.py"), self._clock, *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": str(self.directory)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=(self.scratch / "log").open("a"),
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    @contextmanager
    def coordinator(self, *flags: object) -> Iterator[Served]:
        began = time.monotonic()
        with self.running("tallywire", "coordinator", "--listen", "tcp://127.0.0.1:0", *flags) as process:
            url = process.stdout.readline().split()[-1]
            http = process.stdout.readline().split()[-1] if "--http" in flags else ""
            own = psutil.Process(process.pid)
            started, words = time.monotonic() - began, 0
            if "--state" in flags:
                with tw.Remote(url) as remote:
                    words = remote.traffic.words
            yield Served(url, http, own, started, own.memory_info().rss, words)

    def saved(self, workers: list[list[Request]]) -> Path:
        path = self.scratch / "requests"
        path.write_bytes(pickle.dumps(workers))
        return path

    def record(self, workers: list[list[Request]]) -> tuple[list[Recording], float]:
        """What real sites write for these requests from their reconnection at `WARM` on, and their CPU for each."""
        target = self.scratch / "recordings"
        with self.running("record", self.saved(workers), target, WARM) as process:
            if process.wait():
                raise RuntimeError((self.scratch / "log").read_text())
        recordings, seconds = zip(*pickle.loads(target.read_bytes()), strict=True)
        return list(recordings), min(seconds)
