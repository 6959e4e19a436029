"""Small tools that many tests share."""

import asyncio
import itertools
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import anyio
from anyio.from_thread import start_blocking_portal

import tallywire as tw
from tallywire import limits
from tallywire.core import wire
from tallywire.transports.channel import open_channel
from tallywire.transports.codec import decode, encode

ROOT = Path(__file__).parent.parent
FLIGHTS = ROOT / "examples" / "data" / "flights.csv.gz"
METHODS = ["dithered", "randomized", "deterministic", "sampling", "exact"]


def trio(method="dithered", **options):
    return [
        kind(name, method=method, **options) for kind, name in ((tw.Count, "c"), (tw.Frequency, "f"), (tw.Rank, "r"))
    ]


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def free_url():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{sock.getsockname()[1]}"


def port_of(url):
    return int(url.rpartition(":")[2])


async def eventually(condition, seconds=20):
    with anyio.fail_after(seconds):
        while not condition():
            await anyio.sleep(0.005)


class RawSite:
    """Speaks wire format 1 by hand."""

    def __init__(self, channel):
        self.channel = channel

    async def send(self, *frame):
        await self.channel.send(encode(frame))

    async def receive(self):
        with anyio.fail_after(10):
            return decode(await self.channel.receive())


@asynccontextmanager
async def raw_site(url, name="raw", *, hello=True, **fields):
    site = RawSite(await open_channel(url, None, limits.FRAME_BYTES))
    try:
        if hello:
            await site.channel.send(
                wire.encode_hello(wire.Hello("site", name=name, incarnation=b"1", version=1, **fields))
            )
            site.welcome = await site.receive()
        yield site
    finally:
        await site.channel.close()


class Relay:
    """A TCP relay on loopback that counts bytes, and can hold back answers or cut its links."""

    def __init__(self, target):
        self.port = port_of(target)
        self.bytes = 0
        self.swallow_answers = False
        self._writers = set()
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks)

    def cut(self):
        for writer in list(self._writers):
            writer.transport.abort()

    async def _relay(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self._writers.add(writer)
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        except OSError:
            writer.close()
            return
        self._writers.add(far_writer)
        await asyncio.gather(self._copy(reader, far_writer, False), self._copy(far_reader, writer, True))
        self._writers -= {writer, far_writer}

    async def _copy(self, reader, writer, answers):
        try:
            while data := await reader.read(65536):
                self.bytes += len(data)
                if not (answers and self.swallow_answers):
                    writer.write(data)
                    await writer.drain()
        except OSError:
            pass
        finally:
            writer.close()


def local_cluster(directory):
    """Two worker processes. Even without a dashboard the scheduler serves HTTP, by default on a fixed port."""
    from distributed import LocalCluster

    return LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        local_directory=directory,
    )


START = 86_400.0 * 20_000  # 2024-10-04, at midnight in UTC


class Clocked(tw.Simulation):
    """A simulation whose arrival time is `now`."""

    def __init__(self, *metrics, sites=1):
        self.now = START
        super().__init__(metrics, sites, seed=1, clock=lambda: self.now)


async def command(capsys, *arguments):
    """The output of the command line, run in this process beside the test's coordinator."""
    from tallywire.cli import app

    await asyncio.to_thread(app, list(map(str, arguments)), standalone_mode=False)
    return capsys.readouterr().out


# The command line as real processes. Deadlines are long, since they are only there to end a test that has hung.

COMMAND = [sys.executable, "-m", "tallywire"]
PATIENCE_SECONDS = 120


def run(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options)


def report_of(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@contextmanager
def started(*arguments, **options):
    """A process that ends with the block, or with this one: pytest-timeout exits without running any `finally`."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options) as process:
        # The guard's input ends when this process does, however that happens.
        guard = subprocess.Popen(["sh", "-c", f"read _; kill -9 {process.pid}"], stdin=subprocess.PIPE)
        try:
            yield process
        finally:
            guard.kill()
            guard.communicate()
            process.kill()


@contextmanager
def coordinator(*arguments, listen="tcp://127.0.0.1:0", **options):
    with started("coordinator", "--listen", listen, *arguments, **options) as process:
        line = process.stdout.readline()
        assert line.startswith("listening on "), process.stderr.read()
        process.url = line.split()[-1]
        yield process


def read_until(stream, text):
    """The first line that holds `text`."""
    passed = []
    while text not in (line := stream.readline()):
        assert line, f"no {text!r} in {passed}"
        passed.append(line)
    return line


def wait_for(condition, seconds=PATIENCE_SECONDS, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


# A coordinator on a thread of its own, and programs that record to it.

PATIENCE = 60  # seconds; it is only there to end a test that has hung


@contextmanager
def serving(metrics=(), url="tcp://127.0.0.1:0", **options):
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(tw.serve(metrics, url, 4, **options)) as coordinator,
    ):
        coordinator.portal = portal
        yield coordinator


@contextmanager
def joined(coordinator, **options):
    """A client that has had its welcome, however busy the machine is."""
    with tw.Client(coordinator.url, **options) as client:
        wait_for(lambda: client.connected)
        yield client
        client.close(PATIENCE)


def problems(coordinator):
    return {(row["name"], row["cause"]): row["times"] for row in coordinator.report()["problems"]}


def counts(view):
    return {item: estimate.value for item, estimate in view.top(100)}


def events(url):
    with tw.Remote(url) as remote:
        return remote["events"].count().value


def run_script(directory, code, url, *arguments):
    """From a file, which the children of multiprocessing can import."""
    script = directory / "script.py"
    script.write_text(code)
    return subprocess.run(
        [sys.executable, "-W", "always::DeprecationWarning", script, *arguments],
        env=os.environ | {"TALLYWIRE_URL": url},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )


class Interrupt(RuntimeError):
    """What a signal handler raises, as for a time-out."""


@contextmanager
def raising_at(step, error=Interrupt):
    """Raise before the line of this number, from 0, among the library's lines that this thread runs in the block."""
    library, steps, raised = str(Path(tw.__file__).parent), itertools.count(), []

    def on_line(frame, event, _):
        if event == "line" and next(steps) == step:
            raised.append(f"at {frame.f_code.co_filename}:{frame.f_lineno}")
            raise error(*raised)
        return on_line

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename.startswith(library) else None)
    try:
        yield raised
    finally:
        sys.settrace(before)
