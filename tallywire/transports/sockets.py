"""The transports over sockets: `tcp://host:port`, `tls://host:port` and `unix:///path`.

No host means loopback. A Unix socket is private to its owner, unless the URL ends in something like `?mode=660`.
"""

import asyncio
import concurrent.futures
import contextlib
import errno
import fcntl
import ipaddress
import os
import re
import selectors
import socket
import ssl
import stat
import weakref
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import anyio
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from .. import limits
from ..errors import ConfigError
from .base import TLS, Listener, Transport, tls_context
from .native import start_thread

_CHUNK_BYTES = 96 * limits.KIB  # below the size at which malloc maps fresh pages

_open: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()


def close_inherited() -> None:
    """A forked child must not hold its parent's links open."""
    for sock in list(_open):
        sock.close()


os.register_at_fork(after_in_child=close_inherited)


def _prepare(sock: socket.socket) -> socket.socket:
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


class Gatherer:
    """A stand-in for the event loop's watch on many sockets. After it has found some readable, it rests for a moment.

    Waking a process costs several times what a small frame does, so a busy coordinator reads such frames in bulk.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._selector: Any = selectors.DefaultSelector()
        self._rest: asyncio.TimerHandle | None = None
        self._loop.add_reader(self._selector.fileno(), self._look)

    @staticmethod
    def is_possible() -> bool:
        """It takes a selector that can itself be watched, as epoll and kqueue can."""
        return hasattr(selectors.DefaultSelector, "fileno")

    def add_reader(self, descriptor: int, callback: Callable[[], None]) -> None:
        self._selector.register(descriptor, selectors.EVENT_READ, callback)

    def remove_reader(self, descriptor: int) -> None:
        self._selector.unregister(descriptor)

    def close(self) -> None:
        if self._rest is None:
            self._loop.remove_reader(self._selector.fileno())
        else:
            self._rest.cancel()
        self._selector.close()

    def _look(self) -> None:
        ready = self._selector.select(0)
        for key, _ in ready:
            key.data()
        if ready and self._rest is None:
            self._loop.remove_reader(self._selector.fileno())
        elif not ready and self._rest is not None:
            self._loop.add_reader(self._selector.fileno(), self._look)
        shortest, longest = limits.GATHER_SECONDS
        seconds = max(shortest, min(longest, limits.GATHERED_SOCKET_SECONDS / max(len(self._selector.get_map()), 1)))
        self._rest = self._loop.call_later(seconds, self._look) if ready else None


class SocketStream(ByteStream):
    """A byte stream on a plain non-blocking socket.

    It reads at most one chunk ahead, so back-pressure is always on. anyio's own TCP stream reads ahead without limit
    until a `receive` has had to wait.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._loop = asyncio.get_running_loop()
        self._watcher: asyncio.AbstractEventLoop | Gatherer = self._loop
        self._takes: Callable[[bytes], bool] | None = None
        self._read: bytes | OSError | None = None  # the one chunk that is read ahead
        self._watching = False  # stays on between chunks, which saves two system calls for each
        self._waiter: asyncio.Future[None] | None = None

    def watch_by(self, gatherer: Gatherer | None, takes: Callable[[bytes], bool] | None = None) -> None:
        """Call it between two `receive`s. None means the event loop itself.

        While a `receive` waits, `takes` is offered each chunk first. What it takes wakes no task.
        """
        self._takes = takes
        self._unwatch()
        self._watcher = gatherer or self._loop

    async def receive(self, max_bytes: int = _CHUNK_BYTES) -> bytes:
        while self._read is None:
            descriptor = self._live().fileno()
            if not self._watching:
                self._watching = True
                self._watcher.add_reader(descriptor, self._on_readable)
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
            data = self._sock.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._read = error
        else:
            if self._takes and data and self._waiter and not self._waiter.done() and self._takes(data):
                return
            self._read = data
        self._wake()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _unwatch(self) -> None:
        if self._watching and self._sock.fileno() >= 0:
            self._watching = False
            self._watcher.remove_reader(self._sock.fileno())

    def _live(self) -> socket.socket:
        if self._sock.fileno() < 0:
            raise anyio.ClosedResourceError
        return self._sock


class SocketListener(Listener):
    """A listener on a bound socket, which it owns."""

    def __init__(self, sock: socket.socket, url: str) -> None:
        self._sock = sock
        self.url = url
        self._run = 0  # connections since the backlog was last empty
        sock.listen(socket.SOMAXCONN)

    async def accept(self) -> ByteStream:
        while True:
            if not self._run % limits.ACCEPTED_AT_ONCE:  # one for each turn of a busy loop would starve the backlog
                await anyio.wait_readable(self._sock)
            self._run += 1
            try:
                sock = self._sock.accept()[0]
            except BlockingIOError:
                self._run = 0
                continue
            try:
                return SocketStream(_prepare(sock))
            except OSError:
                sock.close()
                raise

    async def aclose(self) -> None:
        _close(self._sock)


async def _dial(family: int, address: Any) -> SocketStream:
    sock = socket.socket(family)
    try:
        _prepare(sock)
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


# TCP and TLS.


def host_and_port(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        host = parts.hostname or "127.0.0.1"
        host.encode("idna")
        if parts.port is not None and parts.path in ("", "/") and not parts.query and "@" not in parts.netloc:
            return host, parts.port
    except ValueError:
        pass
    shown = url.partition("://")[0] + "://…@" + url.rpartition("@")[2] if "@" in url else url  # it may be a secret
    raise ConfigError(f"{shown!r} needs a host and a port from 0 to 65535, as in tcp://127.0.0.1:7400")


async def _resolve(host: str, port: int) -> list[tuple[int, Any]]:
    """Address families and addresses, IPv4 first."""
    try:
        return [(socket.AF_INET if ipaddress.ip_address(host).version == 4 else socket.AF_INET6, (host, port))]
    except ValueError:
        return sorted((family, address) for family, _, _, _, address in await _look_up(host, port))


async def _look_up(host: str, port: int) -> list[Any]:
    """In a daemon thread. The loop's executor would hold up an exit, and refuses work once an exit has begun."""
    found: concurrent.futures.Future[list[Any]] = concurrent.futures.Future()

    def work() -> None:
        if found.set_running_or_notify_cancel():
            try:
                found.set_result(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            except OSError as error:
                found.set_exception(error)

    if not start_thread(work, "tallywire-dns"):  # Python 3.12 starts no threads at exit
        work()
    return await asyncio.wrap_future(found)


async def is_loopback(host: str) -> bool:
    return all(ipaddress.ip_address(address[0]).is_loopback for _, address in await _resolve(host, 0))


async def bind(url: str, kind: int = socket.SOCK_STREAM) -> tuple[socket.socket, str]:
    """A socket bound to the URL's address, and the URL with the real port."""
    host, port = host_and_port(url)
    family, address = (await _resolve(host, port))[0]
    sock = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM:
            _prepare(sock).setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock, f"{urlsplit(url).scheme}://{f'[{host}]' if ':' in host else host}:{sock.getsockname()[1]}"


class TCPTransport(Transport):
    """The transport for `tcp://host:port`."""

    def check(self, url: str) -> None:
        host_and_port(url)

    async def is_local(self, url: str) -> bool:
        return await is_loopback(host_and_port(url)[0])

    async def listen(self, url: str, tls: TLS | None) -> Listener:
        return SocketListener(*await bind(url))

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        *others, last = await _resolve(*host_and_port(url))
        for family, address in others:
            try:
                return await _dial(family, address)
            except OSError:
                continue
        return await _dial(*last)


async def accept_tls(stream: ByteStream, context: ssl.SSLContext) -> ByteStream:
    """Frames and HTTP answers state their length, so TLS's closing handshake, which waits on the peer, is left out."""
    return await TLSStream.wrap(stream, server_side=True, ssl_context=context, standard_compatible=False)


class _TLSListener(SocketListener):
    """A listener that encrypts each connection, with certificates that can be replaced."""

    def __init__(self, sock: socket.socket, url: str, context: ssl.SSLContext) -> None:
        super().__init__(sock, url)
        self._context = context

    def reload(self, tls: TLS | None) -> None:
        self._context = tls_context(tls, server=True)

    async def handshake(self, stream: ByteStream) -> ByteStream:
        return await accept_tls(stream, self._context)


class TLSTransport(TCPTransport):
    """The transport for `tls://host:port`, which is TCP with encryption."""

    encrypted = True

    async def listen(self, url: str, tls: TLS | None) -> Listener:
        context = tls_context(tls, server=True)
        return _TLSListener(*await bind(url), context)

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        context = tls_context(tls, server=False)
        stream = await super().connect(url, tls)
        try:
            host = host_and_port(url)[0]
            return await TLSStream.wrap(stream, hostname=host, ssl_context=context, standard_compatible=False)
        except BaseException:
            await stream.aclose()
            raise


# Unix sockets.


def path_and_mode(url: str) -> tuple[str, int]:
    match = re.fullmatch(r"unix://([^\0?]+)(?:\?mode=0?([0-7]{3}))?", url)
    if not match:
        raise ConfigError(f"{url!r} needs a path, as in unix:///run/tallywire.sock")
    if len(os.fsencode(match[1])) > limits.UNIX_PATH_BYTES:
        raise ConfigError(
            f"the path of a Unix socket may have {limits.UNIX_PATH_BYTES} bytes, and {match[1]!r} is longer"
        )
    return match[1], int(match[2] or "600", 8)


def _lock(path: str) -> int:
    """The lock keeps two starting servers from both taking a path for stale."""
    while True:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise OSError(errno.EADDRINUSE, "another coordinator is using this socket") from None
        if os.fstat(descriptor).st_nlink:  # else its last holder has just removed it
            return descriptor
        os.close(descriptor)


def _unlock(path: str, descriptor: int) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
    os.close(descriptor)


def remove_if_stale(path: str) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise OSError(errno.EEXIST, "the path exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "another program is using this socket")
    os.unlink(path)


class _UnixListener(SocketListener):
    """A listener on a Unix socket. It removes the socket's file and its lock when it closes."""

    def __init__(self, sock: socket.socket, url: str, path: str, lock: int) -> None:
        super().__init__(sock, url)
        self._path, self._held, self._inode = os.path.abspath(path), lock, os.lstat(path).st_ino

    async def aclose(self) -> None:
        with contextlib.suppress(OSError):
            if os.lstat(self._path).st_ino == self._inode:
                os.unlink(self._path)
        _unlock(self._path + ".lock", self._held)
        await super().aclose()


class UnixTransport(Transport):
    """The transport for `unix:///path`."""

    def check(self, url: str) -> None:
        path_and_mode(url)

    async def is_local(self, url: str) -> bool:
        return True

    async def listen(self, url: str, tls: TLS | None) -> Listener:
        path, mode = path_and_mode(url)
        with contextlib.ExitStack() as undo:
            lock = _lock(path + ".lock")
            undo.callback(_unlock, path + ".lock", lock)
            remove_if_stale(path)
            sock = undo.enter_context(_prepare(socket.socket(socket.AF_UNIX)))
            sock.bind(path)
            os.chmod(path, mode)  # nobody can connect before listen()
            listener = _UnixListener(sock, f"unix://{path}", path, lock)
            undo.pop_all()
        return listener

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        return await _dial(socket.AF_UNIX, path_and_mode(url)[0])
