"""The handles of real sites. `observe` repeats the recorder's quick check, since a call would cost as much again."""

from math import isfinite
from types import NoneType
from typing import TYPE_CHECKING, Any

from ....limits import SHORT_TEXT
from ...clock import steady
from ..recorder import Handle, Label, When
from .trays import NO_TRAY

if TYPE_CHECKING:
    from .buffered import BufferedRecorder

ONE = 1  # `is` tells this weight from True and 1.0, and is quicker than ==


class BufferedHandle(Handle):
    """It holds its label's tray, which saves the look-up."""

    __slots__ = ("_record", "_tray")

    def __init__(self, recorder: "BufferedRecorder", label: Label) -> None:
        super().__init__(recorder, label)
        self._record = recorder.record
        self._tray = NO_TRAY

    def observe(self, value: Any = None, weight: int = 1, at: When = None) -> None:
        tray = self._tray
        usual: Any = tray.usual
        if (
            weight is ONE
            and at is None
            and (
                usual is NoneType
                if value is None
                else type(value) is usual
                and (isfinite(value) if usual is float else len(value) < SHORT_TEXT and value.isascii())
            )
            and (tray.untimed or steady() < tray.ends)
        ):
            tray.values.append(value)
            for _ in tray.room:
                return
            tray.recorder.attend(tray)
        else:
            tray = self._record(value, weight, self._label, at)
            if at is None:
                self._tray = tray
