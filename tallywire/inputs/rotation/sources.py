"""The two kinds of file that a rotated log is read from."""

from collections.abc import Callable

from tallywire.errors import InputError
from tallywire.inputs.source import Source
from tallywire.inputs.streams import File, Stream


class RotatedSource(Source):
    """An old file. Damage ends only this file, and not the reading of the log; `damage` then says what it was."""

    def __init__(self, stream: Stream, name: str) -> None:
        super().__init__(stream)
        self.damage: str | None = None
        self._name = name

    def read(self, size: int) -> bytes:
        if self.ended:
            return b""
        try:
            data = super().read(size)
        except InputError as error:
            self.damage = f"{self._name} could not be read to its end: {error}"
            self.ended = True
            data = b""
        self.stream.rotated = self.ended
        return data


class LiveSource(Source):
    """The file under the log's own name. If it is truncated, reading goes on in its `copy`, or else it is `lost`."""

    def __init__(self, stream: Stream, find_copy: Callable[[File], RotatedSource | None]) -> None:
        super().__init__(stream)
        self.copy: RotatedSource | None = None
        self.lost = False
        self._find_copy = find_copy

    def read(self, size: int) -> bytes:
        if self.copy is None:
            data = super().read(size)
            if self.lost or not (self.ended and isinstance(self.stream, File) and self.stream.truncated):
                return data
            self.copy = None if self.compressed else self._find_copy(self.stream)
            if self.copy is None:
                self.lost = True
                return b""
            self.stream.close()
            self.stream = self.copy.stream
        data = self.copy.read(size)
        self.ended = self.copy.ended
        return data
