"""One definition of a metric at a site: what its two delivery rules have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from typing import Any

from ... import limits
from ...protocols.batch import Batch
from ...protocols.state import fields_of
from ..labels import Label
from ..metrics import Metric
from ..metrics.metric import pane_at
from ..wire import Binding, Loss


class Losses:
    """The elements of one metric that a site could not take, until it has told the coordinator.

    Dropped elements widen the bounds until their pane expires. Late ones are in no answer, and only counted.
    """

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


class SiteMetric(ABC):
    """One definition of a metric at a site. It takes elements whether or not a coordinator knows it yet."""

    gets_replies = False  # whether the coordinator's half may send messages that this one has to answer
    losses: Losses

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.binding: Binding | None = None  # None until the coordinator has given the metric a number
        self.serial: int | None = None  # of its declaration, if this site has declared it
        self.trouble = ""  # why the coordinator refused it, or what it conflicts with
        self.refused = False  # its elements are then dropped, and counted under `trouble`
        self.lingering = False  # its elements were offered early to save memory, so its window need not speak yet

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether it has elements or messages that are not in a frame yet."""

    @abstractmethod
    def waiting(self) -> int:
        """How many elements that is."""

    @abstractmethod
    def add(self, batch: Batch, label: Label, at: float | None, now: float) -> None: ...

    @abstractmethod
    def drop(self, elements: int, now: float) -> None: ...

    @abstractmethod
    def bind(self, binding: Binding, now: float) -> None:
        """Take the coordinator's word on how to report. It comes again on every connection."""

    @abstractmethod
    def advance(self, now: float) -> None:
        """Let panes of arrival time expire although no element has come."""

    @abstractmethod
    def reconnect(self, now: float) -> None:
        """A new connection has begun."""

    @abstractmethod
    def unbind(self) -> None:
        """Wait for a new binding."""

    @abstractmethod
    def kept_labels(self, at: float | None, now: float) -> Collection[Label] | None:
        """The labels that have a stream of their own at this time, or None while there is room for more."""

    @abstractmethod
    def discard(self) -> int:
        """Give up all that is waiting, and return how many elements it was."""

    @abstractmethod
    def shift(self, seconds: float, now: float) -> None:
        """The clock has been put right by this many seconds, and was as wrong for all that is held."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, stored: Any, version: int) -> None: ...

    def forget_number(self) -> None:  # noqa: B027 - optional
        """The coordinator may not know it by its binding any more. Reports have to wait, while a window need not."""

    def admit(self, pane: int, labels: Iterable[Label]) -> None:  # noqa: B027 - optional
        """The coordinator takes no labels but these in a pane."""

    def stand_in(self, label: Label, at: float | None, now: float) -> Label:
        """The label, or the overflow that it should join, so that a flood of new labels can be one batch."""
        return label

    def pass_on(self, heir: "SiteMetric") -> None:  # noqa: B027 - optional
        """Pass what is waiting to the definition that replaces this one, if it can take that."""

    def _panes_moved(self, seconds: float, now: float) -> int:
        return pane_at(self.metric, now) - pane_at(self.metric, now - seconds)
