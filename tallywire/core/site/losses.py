"""What a site could not take of one metric, until it has told the coordinator."""

from typing import Any

from ... import limits
from ...protocols.state import fields_of
from ..wire import Loss


class Losses:
    """Dropped elements widen the bounds until their pane expires. Late ones are in no answer, and only counted."""

    __slots__ = ("dropped", "ever_dropped", "late", "pane", "unsent")

    def __init__(self) -> None:
        self.dropped = 0
        self.ever_dropped = 0  # in this process, told or not
        self.pane: int | None = None  # the newest that holds a dropped element
        self.late = 0
        self.unsent: dict[int, int] = {}  # elements taken in during an outage, by pane

    def __bool__(self) -> bool:
        return bool(self.dropped or self.late)

    def drop(self, elements: int, pane: int | None) -> None:
        self.dropped = min(self.dropped + elements, limits.TOTAL)
        self.ever_dropped += elements
        if pane is not None:
            self.pane = pane if self.pane is None else max(self.pane, pane)

    def add_late(self, elements: int) -> None:
        self.late = min(self.late + elements, limits.TOTAL)

    def hold(self, elements: int, pane: int) -> None:
        self.unsent[pane] = self.unsent.get(pane, 0) + elements

    def expire(self, first: int) -> None:
        """Elements whose pane ended before they could be sent are late."""
        for pane in [pane for pane in self.unsent if pane < first]:
            self.add_late(self.unsent.pop(pane))

    def take(self, number: int) -> Loss:
        loss = Loss(number, self.dropped, self.late, self.pane)
        self.dropped = self.late = 0
        self.pane = None
        return loss

    def snapshot(self) -> dict[str, Any]:
        return {"dropped": self.dropped, "pane": self.pane, "late": self.late, "unsent": self.unsent}

    def restore(self, stored: Any) -> None:
        self.dropped, self.pane, self.late, self.unsent = fields_of(
            stored, "losses", dropped=int, pane=int | None, late=int, unsent=dict
        )
