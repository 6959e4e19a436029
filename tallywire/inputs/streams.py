"""The bytes of one open file or pipe, as they are stored.

Reading never blocks: it gives what is there now. `ended` says that no more will come. A followed file ends only when
it is rotated: at once if it was truncated or rewritten, and after its last bytes if it was renamed and replaced.
"""

import io
import os
import select
import stat
import sys
import threading
import time
from collections.abc import Callable
from functools import cache

from tallywire.errors import InputError

from ..limits import (
    FINGERPRINT_BYTES,
    MAX_BLOCK_BYTES,
    PIPE_REFILL_SECONDS,
    POLL_SECONDS,
    READ_BYTES,
    ROTATION_QUIET_SECONDS,
)


class Stream:
    """Bytes as they are stored. This base reads an object with no descriptor, such as a replaced `sys.stdin`."""

    def __init__(self, file: io.RawIOBase, stop: threading.Event) -> None:
        self.file = file
        self.stop = stop
        self.position = 0
        self.ended = False
        self.rotated = False
        self.inode: int | None = None

    def read(self, size: int) -> bytes:
        data = self.file.read(size)
        self.ended = data == b""
        self.position += len(data or b"")
        return data or b""

    def wait(self) -> None:
        self.stop.wait(POLL_SECONDS)

    def close(self) -> None:
        self.file.close()


class Borrowed(Stream):
    """A stream that its owner will close."""

    def close(self) -> None:
        pass


class Pipe(Stream):
    """Standard input, a named pipe or a device."""

    def __init__(self, file: io.RawIOBase, stop: threading.Event) -> None:
        super().__init__(file, stop)
        self._poll = select.poll()
        self._poll.register(file, select.POLLIN)

    def read(self, size: int) -> bytes:
        return super().read(min(size, READ_BYTES)) if self._poll.poll(PIPE_REFILL_SECONDS * 1000) else b""

    def wait(self) -> None:
        self._poll.poll(POLL_SECONDS * 1000)


class File(Stream):
    """A regular file, which can be resumed and followed. `status` is from the last look before any truncation.

    `is_overtaken` is asked when a whole file may have come and gone under the log's name between two looks.
    """

    def __init__(self, file: io.RawIOBase, stop: threading.Event, follow: str | None) -> None:
        super().__init__(file, stop)
        self.status = os.fstat(file.fileno())
        self.inode = self.status.st_ino
        self.truncated = False
        self.edges = (b"", b"")
        self.is_overtaken: Callable[[], bool] = lambda: False
        self._follow = follow
        self._replaced_at: float | None = None

    def read(self, size: int) -> bytes:
        data = os.pread(self.file.fileno(), size, self.position)
        status = os.fstat(self.file.fileno())
        if self._follow is None:
            self.ended = not data
        # Checked after the read, because a file can be cut and grow past our position between two looks.
        elif self._stored_edges() != self.edges:
            self.ended = self.rotated = self.truncated = True
            return b""
        # A file of which nothing was read has no edges to show that it was written, copied and cut.
        elif not self.position and (data or status.st_mtime_ns != self.status.st_mtime_ns) and self.is_overtaken():
            self.ended = self.rotated = True
            return b""
        elif data:
            self._replaced_at = None
            self.edges = extend_edges(*self.edges, data)
        else:
            self.ended = self.rotated = self._is_replaced(self._follow)
        self.status = status
        self.position += len(data)
        return data

    def seek(self, position: int) -> tuple[bytes, bytes]:
        """Move, and return the edges of what lies before the new position."""
        self.position = position
        self.ended = False
        self.edges = self._stored_edges()
        return self.edges

    def _stored_edges(self) -> tuple[bytes, bytes]:
        size = min(self.position, FINGERPRINT_BYTES)
        return os.pread(self.file.fileno(), size, 0), os.pread(self.file.fileno(), size, self.position - size)

    def _is_replaced(self, path: str) -> bool:
        try:
            now = os.stat(path)
        except FileNotFoundError:
            return False
        if now.st_ino == self.inode:
            return False
        if self._replaced_at is None:
            self._replaced_at = time.monotonic()
        if time.monotonic() - self._replaced_at < ROTATION_QUIET_SECONDS:
            return False
        self._replaced_at = None
        # While the new file is empty, the writer may well still hold the old one.
        return now.st_size > 0 or self.is_overtaken()


def extend_edges(head: bytes, tail: bytes, data: bytes) -> tuple[bytes, bytes]:
    """The first and last bytes of a stream, once `data` is added to it."""
    return head + data[: FINGERPRINT_BYTES - len(head)], (tail + data[-FINGERPRINT_BYTES:])[-FINGERPRINT_BYTES:]


@cache
def _keep_freed_blocks() -> None:
    """Have glibc reuse the memory of blocks, in place of getting fresh pages from the kernel for each one.

    Those page faults were a third of the time to read a log. Its threshold rises to the largest allocation that has
    been freed (see M_MMAP_THRESHOLD in mallopt(3)), and this one is never touched, so it costs nothing.
    """
    bytes(6 * MAX_BLOCK_BYTES)


def open_stream(path: str, stop: threading.Event, follow: str | None) -> Stream:
    """Open `path`. `follow` is the name under which its replacement will appear, if it is to be followed."""
    _keep_freed_blocks()
    if path == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        try:
            return Pipe(io.FileIO(sys.stdin.fileno(), closefd=False), stop)
        except io.UnsupportedOperation:
            return Borrowed(sys.stdin.buffer, stop)  # type: ignore[arg-type]
    # Without O_NONBLOCK, opening a named pipe would wait for a writer, deaf to `stop`.
    file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    return File(file, stop, follow) if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else Pipe(file, stop)
