"""A released site or query client on a raw socket. It accepts only what the released parser accepted."""

import asyncio
import io
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import urlsplit

import msgpack

from .workload import METHODS

WELCOME, REFUSAL, NEWS, QUERY, ANSWER, CONFIRMED, TIME, OFFER, VERDICT = range(1, 10)
REPORT, LAZY_REPORT, DECLARE, AT_PANE, OPEN, STAMP, CONFIRM, RETIRE = range(8)  # the parts of a bundle
GOODBYE = msgpack.packb(())

_PATIENCE = 60  # seconds; only a reply that never comes takes this long
_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}
_LONGEST_LABEL = 1024


class _Format(NamedTuple):
    """What the parser of one wire format knew. It refused a metric with any other kind, method or option."""

    welcome: dict  # an empty value of each field's type
    kinds: set
    methods: set
    options: set


_FIRST = _Format(
    {"run": b"", "sites": 0, "metrics": (), "acked": 0, "now": 0.0},
    {"count", "frequency", "rank"},
    set(METHODS),
    {"kind", "name", "eps", "delta", "method", "horizon", "window", "panes", "time", "by", "max_labels"}
    | {"column", "weight"},
)
_SECOND = _Format(
    _FIRST.welcome | {"offers": (), "lag": 0.0, "resumed": False, "numbers": ()},
    _FIRST.kinds | {"distinct"},
    _FIRST.methods | {"mirror", "hyperloglog"},
    _FIRST.options | {"over", "tail", "precision", "unit", "description"},
)
_FORMATS = {1: _FIRST, 2: _SECOND}


def decode(payload):
    return msgpack.unpackb(payload, use_list=False, max_ext_len=0)


def bundle(code, *fields):
    """A bundle of one part."""
    return bytes([2 * code]) + msgpack.packb(fields)


def parts_of(payload):
    """What a site's frame holds, as (code, body). A bare report counts as a bundle of one."""
    if payload[0] >= 0x80:
        return [(REPORT, payload)]
    parts = []
    stream = io.BytesIO(payload)
    while head := stream.read(1):
        code, has_length = divmod(head[0], 2)
        parts.append((code, stream.read(_varint(stream) if has_length else -1)))
    return parts


def _varint(stream):
    (byte,) = stream.read(1)
    return byte if byte < 0x80 else byte - 0x80 + (_varint(stream) << 7)


def is_hello(payload):
    return payload[1:].startswith(msgpack.packb("tallywire"))


def _is_goodbye(payload):
    return payload == GOODBYE or parts_of(payload)[-1][0] == RETIRE


def _is_binding(fields):
    return tuple(map(type, fields)) == (int, int, int) and min(fields) >= 0 and fields[2] > 0


async def read_payload(reader):
    """None at the end of the stream."""
    first = await reader.read(1)
    if not first:
        return None
    length = await reader.readexactly(_LENGTH_BYTES[first[0]])
    return await reader.readexactly(int.from_bytes(length, "big"))


class Peer:
    """One connection. It speaks the wire format of its hello.

    `told` has the latest news of each stream and kind, the admitted labels of each pane, and from format 2 on the
    latest offer of each name and verdict on each declaration.
    """

    def __init__(self, reader, writer):
        self.acked = 0
        self.told = {}
        self.times = []  # the corrections of its clock
        self._version = None
        self._serial = 0  # of the last request to confirm
        self._awaited = set()  # the confirmations and verdicts that are due, as (kind, serial)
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
        _, self._version, fields = decode(hello)
        empty = _FORMATS[self._version].welcome
        welcome = empty | frame[1]
        assert all(type(welcome[name]) is type(value) for name, value in empty.items()), welcome
        assert welcome["run"] and welcome["now"] and welcome["sites"] > 0
        assert welcome["metrics"] or self._version > 1
        for metric in welcome["metrics"]:
            self._check_metric(metric, runs_it=fields["role"] == "site")
        if self._version > 1:
            self.told["resumed"] = welcome["resumed"]
            for offer in welcome["offers"]:
                self._hear_notice((OFFER, *offer))
        self.acked = welcome["acked"]
        return welcome

    async def report(self, payload):
        """Send a site's frame, and wait until it has been applied.

        A released site holds its elements back until it is answered, so what it waits for must come unasked. Only after
        a frame that asks for nothing is the last request to confirm repeated, to keep several sites' frames in order.
        """
        self.send(payload)
        number = None
        for code, body in parts_of(payload):
            if code == REPORT:
                number = decode(body)[0]
            elif code == DECLARE:
                self._awaited.add((VERDICT, decode(body)[0]))
            elif code == CONFIRM:
                (self._serial,) = decode(body)
                self._awaited.add((CONFIRMED, self._serial))
        if number is None and not self._awaited:
            await self.report(bundle(CONFIRM, self._serial))
        while self._awaited or self.acked < (number or 0):
            self._hear(await self.receive())
        assert number in (None, self.acked)

    async def leave(self, goodbye=GOODBYE):
        self.send(goodbye)
        while (frame := await self.receive()) is not None:
            self._hear(frame)
        await self.close()

    async def ask(self, payload):
        """Return the kind of error, or None, and the value."""
        self.send(payload)
        frame = await self.receive()
        assert frame[0] == ANSWER, frame
        return frame[1:3]

    def _check_metric(self, options, *, runs_it):
        known = _FORMATS[self._version]
        assert set(options) <= known.options and options["kind"] in known.kinds, options
        assert isinstance(options.get("by", ""), str) or self._version > 1, options
        assert options["method"] in known.methods or not runs_it, options

    def _is_label(self, label):
        values = label if type(label) is tuple and self._version > 1 else (label,)
        return set(map(type, values)) == {str} and sum(map(len, values)) <= _LONGEST_LABEL

    def _hear(self, frame):
        assert frame is not None, "the coordinator has closed the connection"
        if type(frame) is not int and frame[0] != NEWS:
            assert self._version > 1, frame
            self._hear_notice(frame)
            return
        acked, entries, admitted = (frame, (), ()) if type(frame) is int else frame[1:4]
        assert type(acked) is int and acked >= 0, frame
        self.acked = max(self.acked, acked)
        for index, pane, labels in admitted:
            assert type(index) is type(pane) is int and labels and all(map(self._is_label, labels))
            self.told[f"admitted {index} {pane}"] = tuple(sorted(labels))
        for stream, *messages in entries:
            index, label, pane = (stream, None, 0) if type(stream) is int else stream
            for message in messages:
                self.told[f"stream {index} {label!r} {pane}, kind {message[0]}"] = message

    def _hear_notice(self, frame):
        """The released parser matched each of these by its length, so none may gain a field."""
        kind, *fields = frame
        match fields:
            case [int(serial)] if kind == CONFIRMED:
                self._awaited.remove((CONFIRMED, serial))
            case [float(), float(), float()] if kind == TIME:
                self.times.append(fields)
            case [str(name), None, None, False] if kind == OFFER:
                self.told[f"offer {name}"] = None
            case [str(name), binding, dict(options), bool(configured)] if kind == OFFER:
                assert _is_binding(binding) and options["name"] == name, frame
                self._check_metric(options, runs_it=True)
                self.told[f"offer {name}"] = (binding, options, configured)
            case [int(serial), binding, str(trouble)] if kind == VERDICT:
                assert binding is None or _is_binding(binding), frame
                self._awaited.discard((VERDICT, serial))
                self.told[f"verdict {serial}"] = (binding, bool(trouble))  # its wording is free
            case _:
                raise AssertionError(f"the released parser refuses {frame}")


async def interview(url, hello, requests):
    """Return the welcome, and the reply to each request. A wait is the first request of a connection of its own."""
    peer = await Peer.open(url)
    try:
        welcome = await peer.greet(hello)
        replies = []
        for request in requests:
            if len(requests) > 1 and decode(request)[1].startswith("wait"):
                replies += (await interview(url, hello, [request]))[1]
            else:
                replies.append(await peer.ask(request))
        return welcome, replies
    finally:
        await peer.close()


async def replay(url, conversation):
    """Say again what sites said, as (site, payload), one frame at a time. Return what each was told in the end."""
    peers = {}
    told = defaultdict(dict)
    run = None
    try:
        for site, payload in conversation:
            if is_hello(payload):
                frame = decode(payload)
                if site in peers:
                    await peers[site].close()
                    # The run's name is random, so it is the one field that cannot be sent as it was recorded.
                    payload = payload.replace(msgpack.packb(frame[2]["run"]), msgpack.packb(run))
                peers[site] = await Peer.open(url)
                peers[site].told = told[site]
                welcome = await peers[site].greet(payload)
                assert welcome["acked"] >= frame[2].get("acked", 0)
                run = welcome["run"]
            elif _is_goodbye(payload):
                await peers[site].leave(payload)
            else:
                await peers[site].report(payload)
    finally:
        for peer in peers.values():
            await peer.close()
    return dict(told)


def before_goodbyes(conversation):
    """Up to the last frame that opens a sliding stream. What follows hands over exact states, which hide the bounds."""
    told = [place for place, (_, it) in enumerate(conversation) if not is_hello(it) and OPEN in dict(parts_of(it))]
    return conversation[: told[-1] + 1]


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
