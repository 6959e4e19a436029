"""`tcp://host:port` and `tls://host:port`. No host means loopback."""

import asyncio
import concurrent.futures
import ipaddress
import socket
import ssl
from typing import Any
from urllib.parse import urlsplit

from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from ..errors import ConfigError
from .base import TLS, Listener, Transport, tls_context
from .native import start_thread
from .sockets import SocketListener, dial, prepare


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


async def resolve(host: str, port: int) -> list[tuple[int, Any]]:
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

    try:
        start_thread(work, "tallywire-dns")
    except RuntimeError:  # Python 3.12 starts no threads at exit
        work()
    return await asyncio.wrap_future(found)


async def is_loopback(host: str) -> bool:
    return all(ipaddress.ip_address(address[0]).is_loopback for _, address in await resolve(host, 0))


async def bind(url: str, kind: int = socket.SOCK_STREAM) -> tuple[socket.socket, str]:
    """A socket bound to the URL's address, and the URL with the real port."""
    host, port = host_and_port(url)
    family, address = (await resolve(host, port))[0]
    sock = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM:
            prepare(sock).setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(address)
    except OSError:
        sock.close()
        raise
    return sock, f"{urlsplit(url).scheme}://{f'[{host}]' if ':' in host else host}:{sock.getsockname()[1]}"


class TCPTransport(Transport):
    def check(self, url: str) -> None:
        host_and_port(url)

    async def is_local(self, url: str) -> bool:
        return await is_loopback(host_and_port(url)[0])

    async def listen(self, url: str, tls: TLS | None) -> Listener:
        return SocketListener(*await bind(url))

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        *others, last = await resolve(*host_and_port(url))
        for family, address in others:
            try:
                return await dial(family, address)
            except OSError:
                continue
        return await dial(*last)


class _TLSListener(SocketListener):
    def __init__(self, sock: socket.socket, url: str, context: ssl.SSLContext) -> None:
        super().__init__(sock, url)
        self._context = context

    def reload(self, tls: TLS | None) -> None:
        self._context = tls_context(tls, server=True)

    async def handshake(self, stream: ByteStream) -> ByteStream:
        # Frames delimit themselves, so TLS's closing handshake, which would wait on a silent peer, is left out.
        return await TLSStream.wrap(stream, server_side=True, ssl_context=self._context, standard_compatible=False)


class TLSTransport(TCPTransport):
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
