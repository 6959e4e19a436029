"""A site's numbered reports, kept until they are acknowledged."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

from ... import limits
from ...errors import InvalidValue, PeerError
from ...protocols.base import Message
from ...transports.codec import unframed
from ..wire import Entries, Key, Loss, Problem, Report, encode_report, parse_report

_OVERHEAD = 120  # what a report costs in memory beside its bytes


class Sealed(NamedTuple):
    """A report that has its number."""

    frame: bytes
    elements: int = 0  # that the site took in since the report before
    lazy: bool = False  # nothing waits for its acknowledgement


class Outbox:
    """Reports `acked` + 1 to `sealed` are here. One that may have been sent keeps its number and its meaning."""

    def __init__(self, acked: int = 0) -> None:
        self.acked = acked
        self.sealed = acked
        self.exposed = acked  # later reports have never been sent
        self.size = 0
        self.flying_bytes = 0
        self._flying: deque[Sealed] = deque()  # sent on this connection
        self._waiting: deque[Sealed] = deque()

    def __len__(self) -> int:
        return self.sealed - self.acked

    @property
    def elements(self) -> int:
        return sum(report.elements for report in (*self._flying, *self._waiting))

    @property
    def sendable(self) -> bool:
        return bool(self._waiting) and self.flying_bytes < limits.WINDOW_BYTES

    def newest(self, count: int) -> list[bytes]:
        """The frames of the last reports, none of which has been sent on this connection."""
        return [report.frame for report in islice(reversed(self._waiting), count)][::-1]

    def seal(
        self,
        entries: Entries,
        losses: Sequence[Loss] = (),
        problems: Sequence[Problem] = (),
        elements: int = 0,
        *,
        lazy: bool = False,
    ) -> None:
        """Number the messages, in as many frames as they need."""
        try:
            frame = encode_report(Report(self.sealed + 1, entries, losses, problems))
        except (TypeError, ValueError, OverflowError) as error:
            raise InvalidValue(f"a protocol's message cannot be encoded: {error}") from None
        if len(frame) > 2 * limits.FRAME_TARGET:
            first, *others = _divided(entries, len(frame) // limits.FRAME_TARGET)
            if others:
                self.seal(first, losses, problems, elements)
                for other in others:
                    self.seal(other)
                return
            if len(frame) > limits.FRAME_BYTES:
                raise InvalidValue(f"a protocol's message of {len(frame):,} bytes does not fit in a frame")
        self.append(Sealed(frame, elements, lazy))

    def append(self, report: Sealed) -> None:
        self._waiting.append(report)
        self.sealed += 1
        self.size += len(report.frame) + _OVERHEAD

    def acknowledge(self, number: int) -> None:
        if number > self.sealed:
            raise PeerError(f"report {number} was acknowledged but never sent")
        while self.acked < number:
            if self._flying:
                self.flying_bytes -= len(self._flying[0].frame)
            self.size -= len((self._flying or self._waiting).popleft().frame) + _OVERHEAD
            self.acked += 1
        self.exposed = max(self.exposed, self.acked)

    def rewind(self) -> None:
        """On a new connection, all that is unacknowledged is sent again."""
        self._waiting.extendleft(reversed(self._flying))
        self._flying.clear()
        self.flying_bytes = 0

    def take(self) -> list[Sealed]:
        """What the window allows, for one write."""
        taken = []
        while self.sendable:
            taken.append(self._waiting.popleft())
            self.flying_bytes += len(taken[-1].frame)
        self._flying += taken
        self.exposed = max(self.exposed, self.acked + len(self._flying))
        return taken

    def prune(self, expired: Callable[[Key], bool]) -> None:
        """Between connections: merge the reports that were never sent, and leave out the streams that have expired."""
        entries: dict[Key, list[Message]] = {}
        losses: list[Loss] = []
        problems: list[Problem] = []
        unsent = self._withdraw(self.sealed - self.exposed)
        for report in map(_parsed, unsent):
            for key, messages in report.entries.items():
                if not expired(key):
                    entries.setdefault(key, []).extend(messages)
            losses += report.losses
            problems += report.problems
        if entries or losses or problems:
            self.seal(entries, losses, problems, sum(report.elements for report in unsent))

    def renumber(self, numbers: Sequence[int]) -> None:
        """Between connections: wire format 1 named a metric by its place in a list."""
        for sealed in self._withdraw(len(self)):
            report = _parsed(sealed)
            entries = {key._replace(number=numbers[key.number]): sent for key, sent in report.entries.items()}
            losses = [loss._replace(number=numbers[loss.number]) for loss in report.losses]
            self.append(sealed._replace(frame=encode_report(report._replace(entries=entries, losses=losses))))

    def _withdraw(self, count: int) -> list[Sealed]:
        withdrawn = [self._waiting.pop() for _ in range(count)][::-1]
        self.sealed -= count
        self.size -= sum(len(report.frame) + _OVERHEAD for report in withdrawn)
        return withdrawn


def _parsed(sealed: Sealed) -> Report:
    report = parse_report(unframed(sealed.frame))
    assert report is not None
    return report


def _divided(entries: Entries, shares: int) -> list[Entries]:
    """The messages in their order, in about this many equal shares."""
    flat = [(key, message) for key, messages in entries.items() for message in messages or [()]]
    step = max(1, -(-len(flat) // shares))
    divided: list[dict[Key, list[Message]]] = []
    for place, (key, message) in enumerate(flat):
        if place % step == 0:
            divided.append({})
        divided[-1].setdefault(key, []).extend([message] if message else [])
    return list(divided) or [{}]
