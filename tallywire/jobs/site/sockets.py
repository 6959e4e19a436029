"""The sockets that StatsD datagrams arrive on: UDP, or a Unix datagram socket."""

import contextlib
import os
import socket
import struct
import sys
from collections.abc import AsyncIterator, Iterator

from ..._log import log
from ...errors import LinkError
from ...transports.channel import cause
from ...transports.tcp import bind, host_and_port, is_loopback
from ...transports.unix import path_and_mode, remove_if_stale
from ...wire.access import Access
from . import limits

# Linux's SO_MEMINFO, which Python does not name. The ninth of its counters is the number of datagrams dropped.
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("9I")

_BUFFER_SETTING = "net.core.rmem_max" if sys.platform == "linux" else "kern.ipc.maxsockbuf"
BUFFER_ADVICE = f"raise the sysctl {_BUFFER_SETTING} to {limits.KERNEL_BUFFER_BYTES}"


class Listener:
    """One socket. Reading from it never blocks."""

    def __init__(self, sock: socket.socket, url: str) -> None:
        self.socket = sock
        self.url = url
        self._buffer = memoryview(bytearray(limits.DATAGRAM_BYTES + 1))
        self._drops = 0
        sock.setblocking(False)

    def receive(self, most: int) -> Iterator[bytes]:
        """The datagrams that are waiting. One that was cut short is longer than `DATAGRAM_BYTES`."""
        with contextlib.suppress(BlockingIOError):
            for _ in range(most):
                yield bytes(self._buffer[: self.socket.recv_into(self._buffer)])

    def take_drops(self) -> int:
        """How many datagrams the kernel has dropped since the last call. Only Linux tells."""
        if sys.platform != "linux":
            return 0
        try:
            *_, drops = _MEMINFO.unpack(self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))
        except (OSError, struct.error):
            return 0
        new: int = (drops - self._drops) % 2**32
        self._drops = drops
        return new


@contextlib.asynccontextmanager
async def listening(address: str, *, insecure: bool) -> AsyncIterator[Listener]:
    """Listen on `HOST:PORT`, `udp://HOST:PORT`, `unix:///path` or `/path`."""
    if address.startswith(("/", "unix://", "unixgram://")):
        url = "unix://" + address.removeprefix("unix://").removeprefix("unixgram://")
    else:
        url = "udp://" + address.removeprefix("udp://")
    with contextlib.ExitStack() as stack:
        try:
            listener = _bind_unix(url, stack) if url.startswith("unix") else await _bind_udp(url, stack, insecure)
        except OSError as error:
            raise LinkError(f"cannot listen on {url}: {cause(error)}") from None
        yield listener


async def _bind_udp(url: str, stack: contextlib.ExitStack, insecure: bool) -> Listener:
    Access(insecure=insecure).check_exposure(url, local=await is_loopback(host_and_port(url)[0]), encrypted=False)
    sock, url = await bind(url, socket.SOCK_DGRAM)
    stack.enter_context(sock)
    _enlarge_buffer(sock)
    return Listener(sock, url)


def _enlarge_buffer(sock: socket.socket) -> None:
    # Linux grants what it can, but the BSDs refuse a request that is too large.
    for size in (limits.KERNEL_BUFFER_BYTES, limits.KERNEL_BUFFER_BYTES // 2, limits.SMALL_KERNEL_BUFFER_BYTES):
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
            break
    granted = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    if granted < limits.SMALL_KERNEL_BUFFER_BYTES:
        log.warning(f"StatsD: the kernel's buffer has only {granted:,} bytes, so bursts will be lost; {BUFFER_ADVICE}")


def _bind_unix(url: str, stack: contextlib.ExitStack) -> Listener:
    path, mode = path_and_mode(url)
    remove_if_stale(path)
    sock = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    # Anyone could send between the binding and the change of mode. Linux takes the first mode from the socket.
    with contextlib.suppress(OSError):
        os.fchmod(sock.fileno(), mode)
    sock.bind(path)
    stack.callback(_remove_own, os.path.abspath(path), os.lstat(path).st_ino)
    os.chmod(path, mode)
    return Listener(sock, f"unix://{path}")


def _remove_own(path: str, inode: int) -> None:
    with contextlib.suppress(OSError):
        if os.lstat(path).st_ino == inode:
            os.unlink(path)
