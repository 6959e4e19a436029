"""`memory://name`: byte streams within one process. The two ends may be on different threads."""

import asyncio
import contextlib
import errno
import os
from collections.abc import Callable

import anyio
from anyio.abc import ByteStream

from .. import limits
from .base import TLS, Listener, Transport

_PIPE_BYTES = 256 * limits.KIB  # like a socket's buffer: a sender waits when this much is unread


class _Wakeup:
    """A signal that one task waits for, and that any thread can give."""

    __slots__ = ("_future",)

    def __init__(self) -> None:
        self._future: asyncio.Future[None] | None = None

    async def until(self, ready: Callable[[], object]) -> None:
        while True:
            self._future = future = asyncio.get_running_loop().create_future()
            try:
                if ready():  # tested after the future is in place, so no wake-up can be missed
                    return
                await future
            finally:
                self._future = None

    def wake(self) -> None:
        future = self._future
        if future is None:
            return
        if future.get_loop() is asyncio.get_running_loop():
            _resolve(future)
        else:
            with contextlib.suppress(RuntimeError):  # its loop has closed
                future.get_loop().call_soon_threadsafe(_resolve, future)


def _resolve(future: "asyncio.Future[None]") -> None:
    if not future.done():
        future.set_result(None)


class _Pipe:
    """The unread bytes of one direction of a connection."""

    __slots__ = ("closed", "data", "readable", "writable")

    def __init__(self) -> None:
        self.data = bytearray()
        self.closed = False
        self.readable, self.writable = _Wakeup(), _Wakeup()

    def close(self) -> None:
        self.closed = True
        self.readable.wake()
        self.writable.wake()


class _MemoryStream(ByteStream):
    """One end of a connection: a pipe to read from, and another to write to."""

    def __init__(self, incoming: _Pipe, outgoing: _Pipe) -> None:
        self._in, self._out = incoming, outgoing

    async def receive(self, max_bytes: int = 65536) -> bytes:
        pipe = self._in
        if pipe.data:
            await anyio.lowlevel.checkpoint()
        await pipe.readable.until(lambda: pipe.data or pipe.closed)
        data = bytes(pipe.data[:max_bytes])
        if not data:
            raise anyio.EndOfStream
        del pipe.data[: len(data)]
        pipe.writable.wake()
        return data

    async def send(self, item: bytes) -> None:
        pipe = self._out
        for start in range(0, len(item), _PIPE_BYTES):
            if len(pipe.data) >= _PIPE_BYTES:
                await pipe.writable.until(lambda: len(pipe.data) < _PIPE_BYTES or pipe.closed)
            if pipe.closed:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
            pipe.data.extend(item[start : start + _PIPE_BYTES])
            pipe.readable.wake()

    async def send_eof(self) -> None:
        self._out.close()

    async def aclose(self) -> None:
        self._in.close()
        self._out.close()


class _MemoryListener(Listener):
    """A `memory://` address, with the connections that wait to be accepted."""

    def __init__(self, url: str, listeners: "dict[str, _MemoryListener]") -> None:
        self.url = url
        self.waiting: list[ByteStream] = []
        self.arrival = _Wakeup()
        self._listeners = listeners

    async def accept(self) -> ByteStream:
        await self.arrival.until(lambda: self.waiting)
        return self.waiting.pop(0)

    async def aclose(self) -> None:
        self._listeners.pop(self.url, None)
        while self.waiting:
            await self.waiting.pop().aclose()


class MemoryTransport(Transport):
    """The transport for `memory://name`. A forked child starts with no addresses."""

    def __init__(self) -> None:
        self._listeners: dict[str, _MemoryListener] = {}
        os.register_at_fork(after_in_child=self._listeners.clear)

    async def is_local(self, url: str) -> bool:
        return True

    async def listen(self, url: str, tls: TLS | None) -> Listener:
        listener = _MemoryListener(url, self._listeners)
        if self._listeners.setdefault(url, listener) is not listener:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
        return listener

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        listener = self._listeners.get(url)
        if listener is None:
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        up, down = _Pipe(), _Pipe()
        listener.waiting.append(_MemoryStream(up, down))
        listener.arrival.wake()
        return _MemoryStream(down, up)
