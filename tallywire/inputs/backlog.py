"""Blocks that wait until their columns have shown how they are to be read."""

import pickle
import tempfile
import time
from collections.abc import Iterator
from typing import IO, Generic, TypeVar

from ..limits import EVIDENCE_BACKLOG_BYTES

_Entry = TypeVar("_Entry")


class Backlog(Generic[_Entry]):
    """A queue that moves to a temporary file as it grows, since the evidence may be at the very end of the input."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._count = 0
        self._since = 0.0

    def __len__(self) -> int:
        return self._count

    @property
    def seconds(self) -> float:
        """How long the oldest entry has waited."""
        return time.monotonic() - self._since if self._count else 0.0

    def add(self, entry: _Entry) -> None:
        if self._file is None:
            self._file = tempfile.SpooledTemporaryFile(EVIDENCE_BACKLOG_BYTES, prefix="tallywire-")  # noqa: SIM115
            self._since = time.monotonic()
        pickle.dump(entry, self._file, pickle.HIGHEST_PROTOCOL)
        self._count += 1

    def drain(self) -> Iterator[_Entry]:
        """All entries, oldest first."""
        if self._file is not None:
            self._file.seek(0)
            for _ in range(self._count):
                yield pickle.load(self._file)
        self.close()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        self._count = 0
