"""The content of one open file or pipe, with any compression undone."""

from tallywire.errors import InputError
from tallywire.inputs.compression import SIGNATURE_BYTES, Members, compression_of, may_become_signature
from tallywire.inputs.streams import File, Stream, extend_edges

from ..limits import READ_BYTES


class Source:
    """A stream's content. `compressed` is None until enough bytes have come to tell."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.ended = False
        self.compressed: bool | None = None
        self._head = b""
        self._members: Members | None = None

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
        if not self.compressed and isinstance(self.stream, File):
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
            self._members = Members(compression)
            self._members.give(self._head)
            self._head = b""
            self.compressed = True
        elif self.stream.ended or not may_become_signature(self._head):
            self.compressed = False
        return self.compressed is not None

    def _decompress(self, members: Members, size: int) -> bytes:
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
