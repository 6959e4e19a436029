"""A byte stream on a plain non-blocking socket.

It reads at most one chunk ahead, so back-pressure is always on. anyio's own TCP stream
reads ahead without limit until a `receive` has had to wait.
"""

import asyncio
import errno
import os
import socket
import weakref
from typing import Any

import anyio
from anyio.abc import ByteStream

from .. import limits
from .base import Listener

_CHUNK_BYTES = 96 * limits.KIB  # below the size at which malloc maps fresh pages

_open: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()


def close_inherited() -> None:
    """A forked child must not hold its parent's links open."""
    for sock in list(_open):
        sock.close()


os.register_at_fork(after_in_child=close_inherited)


def prepare(sock: socket.socket) -> socket.socket:
    _open.add(sock)
    sock.setblocking(False)
    if sock.family != socket.AF_UNIX:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        idle = "TCP_KEEPIDLE" if hasattr(socket, "TCP_KEEPIDLE") else "TCP_KEEPALIVE"  # macOS has the second
        for option, value in zip((idle, "TCP_KEEPINTVL", "TCP_KEEPCNT"), limits.KEEPALIVE, strict=True):
            if hasattr(socket, option):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return sock


class SocketStream(ByteStream):
    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._loop = asyncio.get_running_loop()
        self._read: bytes | OSError | None = None  # the one chunk that is read ahead
        self._watching = False  # stays on between chunks, which saves two system calls for each
        self._waiter: asyncio.Future[None] | None = None

    async def receive(self, max_bytes: int = _CHUNK_BYTES) -> bytes:
        while self._read is None:
            descriptor = self._live().fileno()
            if not self._watching:
                self._watching = True
                self._loop.add_reader(descriptor, self._on_readable)
            self._waiter = self._loop.create_future()
            await self._waiter
        if isinstance(self._read, OSError):
            raise self._read
        if not self._read:
            raise anyio.EndOfStream
        data, self._read = self._read[:max_bytes], self._read[max_bytes:] or None
        return data

    async def send(self, item: bytes) -> None:
        rest = memoryview(item)
        while rest:
            try:
                rest = rest[self._live().send(rest) :]
            except BlockingIOError:
                await anyio.wait_writable(self._sock)

    async def send_eof(self) -> None:
        self._sock.shutdown(socket.SHUT_WR)

    async def aclose(self) -> None:
        self._unwatch()
        self._wake()
        _close(self._sock)

    def _on_readable(self) -> None:
        if self._read is not None:
            self._unwatch()
            return
        try:
            self._read = self._sock.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._read = error
        self._wake()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _unwatch(self) -> None:
        if self._watching and self._sock.fileno() >= 0:
            self._watching = False
            self._loop.remove_reader(self._sock.fileno())

    def _live(self) -> socket.socket:
        if self._sock.fileno() < 0:
            raise anyio.ClosedResourceError
        return self._sock


class SocketListener(Listener):
    def __init__(self, sock: socket.socket, url: str) -> None:
        self._sock = sock
        self.url = url
        sock.listen(socket.SOMAXCONN)

    async def accept(self) -> ByteStream:
        while True:
            await anyio.wait_readable(self._sock)
            try:
                sock = self._sock.accept()[0]
            except BlockingIOError:
                continue
            try:
                return SocketStream(prepare(sock))
            except OSError:
                sock.close()
                raise

    async def aclose(self) -> None:
        _close(self._sock)


async def dial(family: int, address: Any) -> SocketStream:
    sock = socket.socket(family)
    try:
        prepare(sock)
        while (code := sock.connect_ex(address)) == errno.EAGAIN:  # a Unix socket's backlog is full
            await anyio.sleep(0.02)
        if code == errno.EINPROGRESS:
            await anyio.wait_writable(sock)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if not code and family != socket.AF_UNIX and sock.getsockname() == sock.getpeername():
            code = errno.ECONNREFUSED  # with nobody listening, TCP can connect a socket to itself
        if code:
            raise OSError(code, os.strerror(code))
    except BaseException:
        _close(sock)
        raise
    return SocketStream(sock)


def _close(sock: socket.socket) -> None:
    if sock.fileno() >= 0:
        anyio.notify_closing(sock)
        sock.close()
