"""The content of one open file or pipe. A `ByteStream` gives its bytes as stored, and a `Source` decompresses them.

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
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

from ..errors import InputError
from ..limits import (
    FINGERPRINT_BYTES,
    MAX_BLOCK_BYTES,
    PIPE_REFILL_SECONDS,
    POLL_SECONDS,
    READ_BYTES,
    ROTATION_QUIET_SECONDS,
)


class ByteStream:
    """A byte stream is an open input, read as it is stored.

    This base reads an object with no descriptor, such as a replaced `sys.stdin`.
    """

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


class BorrowedStream(ByteStream):
    """A borrowed stream is one that its owner will close."""

    def close(self) -> None:
        pass


class PipeStream(ByteStream):
    """A pipe stream is standard input, a named pipe or a device."""

    def __init__(self, file: io.RawIOBase, stop: threading.Event) -> None:
        super().__init__(file, stop)
        self._poll = select.poll()
        self._poll.register(file, select.POLLIN)

    def read(self, size: int) -> bytes:
        return super().read(min(size, READ_BYTES)) if self._poll.poll(PIPE_REFILL_SECONDS * 1000) else b""

    def wait(self) -> None:
        self._poll.poll(POLL_SECONDS * 1000)


class FileStream(ByteStream):
    """A file stream is a regular file, which can be resumed and followed.

    status: from the last look before any truncation.
    edges: the first and last bytes that were read, which show whether the file still holds them.
    is_overtaken: asked when a whole file may have come and gone under the log's name between two looks.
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


def open_stream(path: str, stop: threading.Event, follow: str | None) -> ByteStream:
    """Open `path`. `follow` is the name under which its replacement will appear, if it is to be followed."""
    _keep_freed_blocks()
    if path == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        try:
            return PipeStream(io.FileIO(sys.stdin.fileno(), closefd=False), stop)
        except io.UnsupportedOperation:
            return BorrowedStream(sys.stdin.buffer, stop)  # type: ignore[arg-type]
    # Without O_NONBLOCK, opening a named pipe would wait for a writer, deaf to `stop`.
    file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    return FileStream(file, stop, follow) if stat.S_ISREG(os.fstat(file.fileno()).st_mode) else PipeStream(file, stop)


# Compression. Each format is known by its first bytes, whatever the file's name.


class Decompressor(Protocol):
    """A decompressor is an object that undoes one member of a compressed file, as `bz2.BZ2Decompressor` does."""

    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class Compression(NamedTuple):
    """A compression is one format. `start` gives a new decompressor, and what that raises for damaged data."""

    name: str
    signatures: tuple[bytes, ...]
    start: Callable[[], tuple[Decompressor, type[Exception]]]


class _Gzip:
    """An adapter for zlib's decompressor, which unlike the others hands back input that it had no room for."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.eof = False
        self.needs_input = True
        self.unused_data = b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        content = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof = self._zlib.eof
        self.needs_input = not self._zlib.unconsumed_tail and len(content) < max_length
        self.unused_data = self._zlib.unused_data
        return content


def _gzip() -> tuple[Decompressor, type[Exception]]:
    return _Gzip(), zlib.error


def _bzip2() -> tuple[Decompressor, type[Exception]]:
    import bz2

    return bz2.BZ2Decompressor(), OSError


def _xz() -> tuple[Decompressor, type[Exception]]:
    import lzma

    return lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError


def _zstd() -> tuple[Decompressor, type[Exception]]:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    return zstd.ZstdDecompressor(), zstd.ZstdError


# "BZh9" alone could begin a line of text, so the mark of the first block, or of an empty file's end, is included.
_BZIP2_SIGNATURES = tuple(b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1AY&SY", b"\x17rE8P\x90"))

COMPRESSIONS = (
    Compression("gzip", (b"\x1f\x8b",), _gzip),
    Compression("bzip2", _BZIP2_SIGNATURES, _bzip2),
    Compression("xz", (b"\xfd7zXZ\0",), _xz),
    Compression("zstd", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _zstd),  # pzstd starts with a skippable frame
)
SIGNATURE_BYTES = max(len(signature) for known in COMPRESSIONS for signature in known.signatures)


def compression_of(head: bytes) -> Compression | None:
    """The format of a file that begins with these bytes."""
    return next((known for known in COMPRESSIONS if head.startswith(known.signatures)), None)


def _may_become_signature(head: bytes) -> bool:
    """Whether more bytes are needed to tell if a file is compressed."""
    signatures = (signature for known in COMPRESSIONS for signature in known.signatures)
    return any(len(head) < len(signature) and signature.startswith(head) for signature in signatures)


class MemberReader:
    """A member reader is a decompressor for a whole file, which may be several compressed files joined together."""

    def __init__(self, compression: Compression) -> None:
        self.name = compression.name
        self._start = compression.start
        self._member: Decompressor | None = None
        self._damage: type[Exception] = Exception
        self._input = b""

    @property
    def needs_input(self) -> bool:
        return not self._input and (self._member is None or self._member.needs_input)

    @property
    def unfinished(self) -> bool:
        return self._member is not None

    def give(self, compressed: bytes) -> None:
        self._input += compressed

    def take(self, size: int) -> bytes:
        """Up to `size` bytes of content. There may be none, even though no input is needed yet."""
        compressed, self._input = self._input, b""
        if self._member is None:
            # Tape and block devices pad the last member with zeros.
            compressed = compressed.lstrip(b"\0")
            if not compressed:
                return b""
            try:
                self._member, self._damage = self._start()
            except ImportError as error:
                raise InputError(f"it is compressed with {self.name}, but {error.name} is not installed") from None
        try:
            content = self._member.decompress(compressed, size)
        except self._damage:
            raise InputError(f"the {self.name} data is damaged") from None
        if self._member.eof:
            self._input = self._member.unused_data
            self._member = None
        return content


class Source:
    """A source is a stream's content, decompressed. `compressed` is None until enough bytes have come to tell."""

    def __init__(self, stream: ByteStream) -> None:
        self.stream = stream
        self.ended = False
        self.compressed: bool | None = None
        self._head = b""
        self._members: MemberReader | None = None

    @property
    def consumed(self) -> int:
        return self.stream.position - len(self._head)

    def read(self, size: int) -> bytes:
        """Up to `size` bytes, or none if there are none just now."""
        if self.compressed is None and not self._sniff():
            return b""
        if self._members is not None:
            data = self._decompress(self._members, size)
        elif self._head:
            data = self._head[:size]
            self._head = self._head[size:]
        else:
            data = b"" if self.stream.ended else self.stream.read(size)
        self.ended = not data and self.stream.ended
        return data

    def skip(self, size: int) -> tuple[bytes, bytes] | None:
        """Pass over the first `size` bytes and return their edges, or None if there are too few."""
        self._sniff()
        if not self.compressed and isinstance(self.stream, FileStream):
            self.compressed = False
            self._head = b""
            return self.stream.seek(size) if size <= self.stream.status.st_size else None
        edges = (b"", b"")
        while size:
            if self.stream.stop.is_set() or not (data := self.read(min(size, READ_BYTES))):
                return None
            edges = extend_edges(*edges, data)
            size -= len(data)
        return edges

    def _sniff(self) -> bool:
        self._head += self.stream.read(SIGNATURE_BYTES - len(self._head))
        if compression := compression_of(self._head):
            self._members = MemberReader(compression)
            self._members.give(self._head)
            self._head = b""
            self.compressed = True
        elif self.stream.ended or not _may_become_signature(self._head):
            self.compressed = False
        return self.compressed is not None

    def _decompress(self, members: MemberReader, size: int) -> bytes:
        while not self.stream.stop.is_set():
            if members.needs_input:
                stored = b"" if self.stream.ended else self.stream.read(READ_BYTES)
                if not stored:
                    if members.unfinished and self.stream.ended and not self.stream.rotated:
                        raise InputError(f"the {members.name} data is cut short")
                    break
                members.give(stored)
            if data := members.take(size):
                return data
        return b""
