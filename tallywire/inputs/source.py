"""The bytes of one open file or pipe, with gzip undone.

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
import zlib

from tallywire.errors import InputError
from tallywire.inputs.limits import FINGERPRINT_BYTES, LINGER_SECONDS, POLL_SECONDS, READ_BYTES, ROTATION_QUIET_SECONDS

_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS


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
        return super().read(min(size, READ_BYTES)) if self._poll.poll(LINGER_SECONDS * 1000) else b""

    def wait(self) -> None:
        self._poll.poll(POLL_SECONDS * 1000)


class File(Stream):
    """A regular file, which can be resumed and followed."""

    def __init__(self, file: io.RawIOBase, stop: threading.Event, follow: str | None) -> None:
        super().__init__(file, stop)
        self.inode = os.fstat(file.fileno()).st_ino
        self._follow = follow
        self._head = self._tail = b""
        self._replaced_at: float | None = None

    def read(self, size: int) -> bytes:
        data = os.pread(self.file.fileno(), size, self.position)
        if self._follow is None:
            self.ended = not data
        # Checked after the read, because a file can be cut and grow past our position between two looks.
        elif self._edges() != (self._head, self._tail):
            self.ended = self.rotated = True
            return b""
        elif data:
            self._replaced_at = None
            self._head, self._tail = extend_edges(self._head, self._tail, data)
        else:
            self.ended = self.rotated = self._replaced(self._follow)
        self.position += len(data)
        return data

    def seek(self, position: int) -> tuple[bytes, bytes]:
        """Move, and return the edges of what lies before the new position."""
        self.position = position
        self._head, self._tail = self._edges()
        return self._head, self._tail

    def _edges(self) -> tuple[bytes, bytes]:
        size = min(self.position, FINGERPRINT_BYTES)
        return os.pread(self.file.fileno(), size, 0), os.pread(self.file.fileno(), size, self.position - size)

    def _replaced(self, path: str) -> bool:
        try:
            now = os.stat(path)
        except FileNotFoundError:
            return False
        # While the new file is empty, the writer may well still hold the old one.
        if now.st_ino == self.inode or now.st_size == 0:
            return False
        if self._replaced_at is None:
            self._replaced_at = time.monotonic()
        return time.monotonic() - self._replaced_at >= ROTATION_QUIET_SECONDS


def extend_edges(head: bytes, tail: bytes, data: bytes) -> tuple[bytes, bytes]:
    """The first and last bytes of a stream, once `data` is added to it."""
    return head + data[: FINGERPRINT_BYTES - len(head)], (tail + data[-FINGERPRINT_BYTES:])[-FINGERPRINT_BYTES:]


def open_stream(path: str, stop: threading.Event, follow: str | None) -> Stream:
    """Open `path`. `follow` is the name under which its replacement will appear, if it is to be followed."""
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


class Source:
    """A stream's content: itself, or what its gzip members inflate to."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.ended = False
        self.gzipped: bool | None = None
        self._held = b""
        self._member: zlib._Decompress | None = None

    @property
    def consumed(self) -> int:
        return self.stream.position - len(self._held)

    def read(self, size: int) -> bytes:
        """Up to `size` bytes, or none if there are none just now."""
        if self.gzipped is None and not self._sniff():
            return b""
        if self.gzipped:
            data = self._inflate(size)
        elif self._held:
            data, self._held = self._held, b""
        else:
            data = b"" if self.stream.ended else self.stream.read(size)
        self.ended = not data and self.stream.ended
        return data

    def skip(self, size: int) -> tuple[bytes, bytes] | None:
        """Pass over the first `size` bytes and return their edges, or None if there are too few."""
        self._sniff()
        if not self.gzipped and isinstance(self.stream, File):
            self.gzipped, self._held = False, b""
            return self.stream.seek(size)
        head = tail = b""
        while size:
            if self.stream.stop.is_set() or not (data := self.read(min(size, READ_BYTES))):
                return None
            head, tail = extend_edges(head, tail, data)
            size -= len(data)
        return head, tail

    def _sniff(self) -> bool:
        self._held += self.stream.read(len(_GZIP_MAGIC) - len(self._held))
        if len(self._held) == len(_GZIP_MAGIC) or self.stream.ended or not _GZIP_MAGIC.startswith(self._held):
            self.gzipped = self._held == _GZIP_MAGIC
        return self.gzipped is not None

    def _inflate(self, size: int) -> bytes:
        while not self.stream.stop.is_set():
            if not self._held and not self.stream.ended:
                self._held = self.stream.read(READ_BYTES)
            starved = not self._held
            if self._member is None:
                # Tape and block devices pad the last member with zeros.
                self._held = self._held.lstrip(b"\0")
                if self._held:
                    self._member = zlib.decompressobj(_GZIP_WINDOW)
            if self._member is not None:
                try:
                    data = self._member.decompress(self._held, size)
                except zlib.error:
                    raise InputError("the gzip data is damaged") from None
                self._held = self._member.unconsumed_tail
                if self._member.eof:
                    self._held, self._member = self._member.unused_data, None
                if data:
                    return data
            if starved:
                if self._member is not None and self.stream.ended and not self.stream.rotated:
                    raise InputError("the gzip data is cut short")
                break
        return b""
