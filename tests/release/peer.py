"""A released site or query client on a raw socket. It accepts only what the released parser accepted."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import msgpack

from .workload import METHODS

WELCOME, REFUSAL, NEWS, QUERY, ANSWER = range(1, 6)
GOODBYE = msgpack.packb(())

_PATIENCE = 60  # seconds; only a reply that never comes takes this long
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}
_WELCOME_TYPES = {"run": bytes, "sites": int, "metrics": tuple, "acked": int, "now": float}
_OPTIONS = {"kind", "name", "eps", "delta", "method", "horizon", "window", "panes", "time", "by", "max_labels"}
_OPTIONS |= {"column", "weight"}


def decode(payload):
    return msgpack.unpackb(payload, use_list=False, max_ext_len=0)


async def read_payload(reader):
    """None at the end of the stream."""
    first = await reader.read(1)
    if not first:
        return None
    length = await reader.readexactly(_LENGTH_BYTES[first[0]])
    return await reader.readexactly(int.from_bytes(length, "big"))


class Peer:
    """One connection. `told` has the latest news of each stream and kind, and the admitted labels of each pane."""

    def __init__(self, reader, writer):
        self.acked = 0
        self.told = {}
        self._reader = reader
        self._writer = writer

    @classmethod
    async def open(cls, url):
        address = urlsplit(url)
        return cls(*await asyncio.open_connection(address.hostname, address.port))

    async def close(self):
        self._writer.close()
        with suppress(ConnectionError):
            await self._writer.wait_closed()

    def send(self, payload):
        self._writer.write(msgpack.packb(payload))

    async def receive(self):
        async with asyncio.timeout(_PATIENCE):
            payload = await read_payload(self._reader)
        return None if payload is None else decode(payload)

    async def greet(self, hello):
        """Return the welcome's fields."""
        self.send(hello)
        frame = await self.receive()
        assert frame[0] == WELCOME, frame
        welcome = {"acked": 0} | frame[1]
        assert {name: type(welcome[name]) for name in _WELCOME_TYPES} == _WELCOME_TYPES
        assert welcome["sites"] > 0 and welcome["metrics"]
        for metric in welcome["metrics"]:
            assert set(metric) <= _OPTIONS and metric["kind"] in ("count", "frequency", "rank"), metric
            assert isinstance(metric.get("by", ""), str), metric
            assert metric["method"] in METHODS or decode(hello)[2]["role"] == "query", metric
        self.acked = welcome["acked"]
        return welcome

    async def report(self, payload):
        """A released site holds its elements back until it is acknowledged, so that must come unasked."""
        self.send(payload)
        number = decode(payload)[0]
        while self.acked < number:
            self._hear(await self.receive())
        assert self.acked == number

    async def leave(self):
        self.send(GOODBYE)
        while (frame := await self.receive()) is not None:
            self._hear(frame)
        await self.close()

    async def ask(self, payload):
        """Return the kind of error, or None, and the value."""
        self.send(payload)
        frame = await self.receive()
        assert frame[0] == ANSWER, frame
        return frame[1:3]

    def _hear(self, frame):
        assert type(frame) is int or frame[0] == NEWS, frame
        acked, entries, admitted = (frame, (), ()) if type(frame) is int else frame[1:4]
        self.acked = max(self.acked, acked)
        for index, pane, labels in admitted:
            assert type(index) is type(pane) is int and set(map(type, labels)) == {str}
            self.told[f"admitted {index} {pane}"] = tuple(sorted(labels))
        for stream, *messages in entries:
            index, label, pane = (stream, None, 0) if type(stream) is int else stream
            for message in messages:
                self.told[f"stream {index} {label!r} {pane}, kind {message[0]}"] = message


async def replay(url, conversation):
    """Say again what sites said, as (site, payload), one frame at a time. Return what each was told in the end."""
    peers = {}
    told = defaultdict(dict)
    run = None
    try:
        for site, payload in conversation:
            frame = decode(payload)
            if payload == GOODBYE:
                await peers[site].leave()
            elif frame[0] == "tallywire":
                if site in peers:
                    await peers[site].close()
                    # The run's name is random, so it is the one field that cannot be sent as it was recorded.
                    payload = payload.replace(msgpack.packb(frame[2]["run"]), msgpack.packb(run))
                peers[site] = await Peer.open(url)
                peers[site].told = told[site]
                welcome = await peers[site].greet(payload)
                assert welcome["acked"] >= frame[2].get("acked", 0)
                run = welcome["run"]
            else:
                await peers[site].report(payload)
    finally:
        for peer in peers.values():
            await peer.close()
    return dict(told)


class Tap:
    """A relay that notes what its clients send, as (name in the hello, payload)."""

    def __init__(self, target):
        self.url = ""
        self.heard = []
        self._target = urlsplit(target)
        self._writers = []

    def cut(self):
        for writer in self._writers:
            writer.close()

    @asynccontextmanager
    async def listening(self):
        async with await asyncio.start_server(self._relay, "127.0.0.1", 0) as server:
            self.url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            yield self
            self.cut()

    async def _relay(self, reader, writer):
        replies, onward = await asyncio.open_connection(self._target.hostname, self._target.port)
        self._writers += [writer, onward]
        await asyncio.gather(self._note(reader, onward), self._copy(replies, writer), return_exceptions=True)

    async def _note(self, reader, writer):
        name = None
        while (payload := await read_payload(reader)) is not None:
            if name is None:
                name = decode(payload)[2].get("name", "")
            self.heard.append((name, payload))
            writer.write(msgpack.packb(payload))
        writer.close()

    async def _copy(self, reader, writer):
        while data := await reader.read(2**16):
            writer.write(data)
        writer.close()
