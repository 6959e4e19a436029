"""Small tools that many tests share."""

import asyncio
import socket
from contextlib import asynccontextmanager
from pathlib import Path

import anyio

import tallywire as tw
from tallywire import limits
from tallywire.transports.channel import open_channel
from tallywire.transports.codec import decode, encode
from tallywire.wire import frames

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
                frames.hello(frames.Hello("site", name=name, incarnation=b"1", version=1, **fields))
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
