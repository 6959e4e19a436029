"""Which labels of a replicated metric a site keeps apart. The elements of all others go to the overflow.

A label takes a free place when it first comes, and holds it until its last element has left the window. When a pane
ends, a label that was busy in the overflow takes the place of a much quieter one. So neither early labels nor a flood
of junk can hide it for longer than that.
"""

from dataclasses import dataclass
from typing import Any

from ... import limits
from ...protocols.mirror.frequency import trimmed
from ...protocols.state import fields_of
from ..labels import OVERFLOW, Label, overtaking


@dataclass(slots=True)
class LabelPlace:
    """What a site knows of a label that has a place."""

    pane: int  # of its last element
    shadow: int | None  # up to this pane, its elements may have gone to the overflow
    load: float = 0  # about how many elements it has in a window, when a pane ends
    dense: bool = False  # whether its new elements go to a stream of their own, and not to the columns
    before: float = 0  # its load when this pane began


class Places:
    """The `max_labels` places of one metric."""

    def __init__(self, most: int, panes: int) -> None:
        self.held: dict[Label, LabelPlace] = {}
        self.changed = False  # whether `shadows` may have, since its reader last cleared this
        self._most = most
        self._panes = panes
        self._overflowed: int | None = None  # the pane of the overflow's last element, while that is in the window
        self._waiting: dict[Label, int] = {}  # a Misra–Gries table of the labels in this pane's overflow
        self._promised: dict[Label, float] = {}  # labels for which a place is kept free in this pane, with their loads
        self._ousted: dict[Label, int] = {}  # labels that had to give way, with the pane of their last element

    @property
    def kept(self) -> set[Label] | None:
        """The labels that have a place or are promised one, or None while there is room for any."""
        return self.held.keys() | self._promised if len(self.held) + len(self._promised) >= self._most else None

    def take(self, label: Label, elements: int, pane: int) -> LabelPlace | None:
        """For a label that is not `held`: its new place, or None if these elements belong in the overflow."""
        if label in self._promised or (label != OVERFLOW and len(self.held) + len(self._promised) < self._most):
            self._ousted.pop(label, None)
            load = self._promised.pop(label, 0)
            place = self.held[label] = LabelPlace(pane, self._overflowed, load, before=load)
            self.changed = True
            return place
        self.changed = self.changed or self._overflowed is None
        self._overflowed = pane
        if label != OVERFLOW:
            self._waiting[label] = self._waiting.get(label, 0) + elements
            if len(self._waiting) > 2 * limits.WAITING_LABELS:
                self._waiting, _ = trimmed(self._waiting, limits.WAITING_LABELS)
        return None

    def turn(self, pane: int) -> list[Label]:
        """Begin a pane. Return the labels that give way to busier ones."""
        first = pane - self._panes + 1
        if self._overflowed is not None and self._overflowed < first:
            self._overflowed = None
        self.held = {label: place for label, place in self.held.items() if place.pane >= first}
        self.changed = True
        self._ousted = {label: last for label, last in self._ousted.items() if last >= first}
        loads = {label: (place.before, place.load) for label, place in self.held.items()}
        self._promised = {}
        ousted: list[Label] = []
        for label, rival in overtaking(self._waiting, loads, self._most - len(loads), self._panes):
            if rival is not None:
                if len(self._ousted) >= self._most:  # their streams still take room
                    break
                ousted.append(rival)
                self._ousted[rival] = self.held.pop(rival).pane
            self._promised[label] = self._waiting[label] * (self._panes - 1)
        self._waiting = {}
        for place in self.held.values():
            place.before = place.load
        return ousted

    def fade(self, panes: int) -> None:
        """Let the loads forget as much as a window does in so many panes."""
        share = (1 - 1 / self._panes) ** min(panes, 100 * self._panes)
        for place in self.held.values():
            place.load *= share
            place.before *= share

    def shadows(self) -> dict[Label, int | None] | None:
        """Those of the labels that have a place. None without an overflow, since they say only what that may hold."""
        return None if self._overflowed is None else {label: place.shadow for label, place in self.held.items()}

    def snapshot(self) -> dict[str, Any]:
        held = {label: (place.pane, place.shadow, float(place.load), place.dense) for label, place in self.held.items()}
        return {"held": held, "overflowed": self._overflowed, "ousted": self._ousted}

    def restore(self, stored: Any) -> None:
        held, self._overflowed, self._ousted = fields_of(
            stored,
            "places",
            held=dict[Any, tuple[int, int | None, float, bool]],
            overflowed=int | None,
            ousted=dict[Any, int],
        )
        self.held = {label: LabelPlace(*fields) for label, fields in held.items()}
