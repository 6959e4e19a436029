"""`unix:///path`. The socket is private to its owner, unless the URL ends in something like `?mode=660`."""

import contextlib
import errno
import fcntl
import os
import re
import socket
import stat
import sys

from anyio.abc import ByteStream

from ..errors import ConfigError
from .base import TLS, Listener, Transport
from .sockets import SocketListener, dial, prepare

_PATH_BYTES = 107 if sys.platform == "linux" else 103  # sun_path, less its final NUL; macOS and the BSDs have less


def path_and_mode(url: str) -> tuple[str, int]:
    match = re.fullmatch(r"unix://([^\0?]+)(?:\?mode=0?([0-7]{3}))?", url)
    if not match:
        raise ConfigError(f"{url!r} needs a path, as in unix:///run/tallywire.sock")
    if len(os.fsencode(match[1])) > _PATH_BYTES:
        raise ConfigError(f"the path of a Unix socket may have {_PATH_BYTES} bytes, and {match[1]!r} is longer")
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
            sock = undo.enter_context(prepare(socket.socket(socket.AF_UNIX)))
            sock.bind(path)
            os.chmod(path, mode)  # nobody can connect before listen()
            listener = _UnixListener(sock, f"unix://{path}", path, lock)
            undo.pop_all()
        return listener

    async def connect(self, url: str, tls: TLS | None) -> ByteStream:
        return await dial(socket.AF_UNIX, path_and_mode(url)[0])
