"""What a site sends on one connection: its reports and the parts of its bundles, in as few frames as will do."""

from ... import limits
from ...transports.codec import unframed
from ..wire import Numbered, Part, Sync, encode_bundles
from .outbox import Outbox


class Sender:
    """Parts are never acknowledged one by one. A `Sync` asks about all of them when someone needs to know."""

    def __init__(self) -> None:
        self.frames = 0  # sent so far
        self.parts: list[Part] = []  # for the next frame
        self._unasked = False  # whether something was sent that no acknowledgement or `Sync` covers
        self._asked = 0  # the serial number of the last `Sync`
        self.answered = 0

    @property
    def confirmed(self) -> bool:
        return not (self.parts or self._unasked) and self.answered == self._asked

    @property
    def covering(self) -> int:
        """The serial number of the `Sync` that covers all parts so far. It may be the next one."""
        return self._asked + bool(self.parts or self._unasked)

    def has_answered(self, serial: int) -> bool:
        return self.answered >= serial or self.confirmed

    def has_output(self, outbox: Outbox, *, confirm: bool) -> bool:
        return bool(self.parts) or outbox.sendable or (confirm and self._unasked)

    def hear_synced(self, serial: int) -> None:
        self.answered = serial

    def take(self, outbox: Outbox, *, confirm: bool) -> bytes:
        """The bytes for one write. With `confirm`, the coordinator's answer will cover all that was ever sent."""
        reports = outbox.take()
        parts, self.parts = self.parts, []
        lazy = bool(reports) and reports[-1].lazy and outbox.flying_bytes < limits.LAZY_BYTES
        self._unasked = self._unasked or bool(parts) or lazy
        if confirm and self._unasked:
            self._asked += 1
            self._unasked = False
            parts.append(Sync(self._asked))
        if reports and (parts or lazy) and len(reports[-1].frame) < limits.FRAME_TARGET:
            parts.insert(0, Numbered(unframed(reports.pop().frame), lazy))
        frames = [report.frame for report in reports] + encode_bundles(parts)
        self.frames += len(frames)
        return b"".join(frames)
