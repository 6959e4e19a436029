"""The compressed formats that are undone while reading. Each is known by its first bytes, whatever the file's name."""

import sys
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

from tallywire.errors import InputError


class Decompressor(Protocol):
    """Undoes one member of a compressed file, as `bz2.BZ2Decompressor` does."""

    @property
    def eof(self) -> bool: ...

    @property
    def needs_input(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class Compression(NamedTuple):
    """One format. `start` gives a new decompressor, and the exception that it raises for damaged data."""

    name: str
    signatures: tuple[bytes, ...]
    start: Callable[[], tuple[Decompressor, type[Exception]]]


class _Gzip:
    """zlib's decompressor, which unlike the others hands back the input that it had no room for."""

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


def may_become_signature(head: bytes) -> bool:
    """Whether more bytes are needed to tell if a file is compressed."""
    signatures = (signature for known in COMPRESSIONS for signature in known.signatures)
    return any(len(head) < len(signature) and signature.startswith(head) for signature in signatures)


class Members:
    """Undoes the members of one compressed file, which may be several files joined together."""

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
