"""A site's numbered reports, kept until they are acknowledged."""

from collections import deque
from typing import NamedTuple

from .. import limits
from ..errors import InvalidValue, PeerError
from ..protocols.base import Message
from ..wire import frames
from ..wire.frames import Entries, Losses
from ..wire.keys import Key

_OVERHEAD = 120  # what a report costs in memory beside its bytes


class _Report(NamedTuple):
    data: bytes
    elements: int  # that the site took in since the report before


class Outbox:
    """Reports `acked` + 1 to `sealed` are here. A report never changes once it has its number."""

    def __init__(self, acked: int = 0) -> None:
        self.acked = self.sealed = acked
        self.size = 0
        self._flying: deque[_Report] = deque()  # sent on this connection
        self._waiting: deque[_Report] = deque()
        self._flying_bytes = 0

    def __len__(self) -> int:
        return self.sealed - self.acked

    @property
    def elements(self) -> int:
        return sum(report.elements for report in (*self._flying, *self._waiting))

    @property
    def sendable(self) -> bool:
        return bool(self._waiting) and self._flying_bytes < limits.WINDOW_BYTES

    def seal(self, entries: Entries, losses: Losses, elements: int) -> list[bytes]:
        """Number the messages, in as many frames as they need."""
        try:
            data = frames.report(self.sealed + 1, entries, losses)
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidValue(f"a protocol's message cannot be encoded: {error}") from None
        if len(data) > 2 * limits.FRAME_TARGET:
            flat = [(key, message) for key, messages in entries.items() for message in messages or [()]]
            if len(flat) > 1:
                step = -(-len(flat) // (len(data) // limits.FRAME_TARGET))
                sealed = []
                for start in range(0, len(flat), step):
                    sealed += self.seal(_grouped(flat[start : start + step]), losses, elements)
                    losses, elements = (), 0
                return sealed
            if len(data) > limits.FRAME_BYTES:
                raise InvalidValue(f"a protocol's message of {len(data):,} bytes does not fit in a frame")
        self.append(data, elements)
        return [data]

    def append(self, data: bytes, elements: int = 0) -> None:
        self._waiting.append(_Report(data, elements))
        self.sealed += 1
        self.size += len(data) + _OVERHEAD

    def acknowledge(self, number: int) -> None:
        if number > self.sealed:
            raise PeerError(f"report {number} was acknowledged but never sent")
        while self.acked < number:
            size = len(self._flying[0].data if self._flying else self._waiting[0].data)
            self._flying_bytes -= size if self._flying else 0
            (self._flying or self._waiting).popleft()
            self.size -= size + _OVERHEAD
            self.acked += 1

    def rewind(self) -> None:
        """On a new connection, all that is unacknowledged is sent again."""
        self._waiting.extendleft(reversed(self._flying))
        self._flying.clear()
        self._flying_bytes = 0

    def take(self) -> bytes:
        """What the window allows, for one write."""
        out = []
        while self.sendable:
            self._flying.append(self._waiting.popleft())
            out.append(self._flying[-1].data)
            self._flying_bytes += len(out[-1])
        return b"".join(out)


def _grouped(flat: list[tuple[Key, Message]]) -> Entries:
    entries: dict[Key, list[Message]] = {}
    for key, message in flat:
        entries.setdefault(key, []).extend([message] if message else [])
    return entries
