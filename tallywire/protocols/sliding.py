"""Protocols whose site holds its whole window, and so can always tell it afresh.

One stream covers all panes of one label at one site. The coordinator keeps a `Replica` of
it, and never speaks. Messages are bytes. They arrive once and in order while a connection
lasts, and the first message of a stream on any connection is a `retell`. So nothing is
acknowledged, resent or queued during an outage.

Panes are numbered, and `pane` is always the site's newest: it never falls. The window is the
last `panes` of them. Without a window, `panes` is 1 and `pane` is always 0. The two ends may
differ in their numbering by a constant, so a message names panes only by their age.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from .base import Part
from .batch import Batch
from .reading import Reading


class SlidingSetting(NamedTuple):
    """The options of a metric that both ends act on."""

    eps: float
    delta: float
    panes: int
    tail: float
    precision: float


class Totals(NamedTuple):
    """A number of elements, and for a rank the sum of their values."""

    elements: float = 0
    sum: float = 0.0


class SlidingSite(Part, ABC):
    """The half that runs where elements arrive. Only what it has seen is stored, not what it has told."""

    @abstractmethod
    def add(self, batch: Batch, pane: int) -> None:
        """Take elements. During an outage this is all that is called, so it must let old panes go."""

    @abstractmethod
    def report(self, pane: int) -> bytes:
        """After one or more `add`s: what the replica needs to stay true, which is often nothing."""

    def report_early(self, pane: int) -> bytes:
        """After an empty `report`, when a frame leaves anyway: what would soon be due, which saves a frame then."""
        return b""

    @abstractmethod
    def retell(self, pane: int) -> bytes:
        """A message that replaces whatever the replica holds. It is never empty."""

    @abstractmethod
    def hand_over(self, pane: int) -> bytes:
        """All that is held back, because the site is leaving. A later `add` is followed by a `retell`."""


class Replica(Part, ABC):
    """What the coordinator believes about one stream."""

    @abstractmethod
    def updated(self, message: bytes, pane: int) -> tuple[Self, Totals]:
        """The replica after a message, and what has newly arrived. This one stays as it is.

        The totals of all messages add up to what the site had seen at its last report, give or
        take what expired during an outage. Raises `ValueError` for a message that no site could send.
        """

    @abstractmethod
    def folded(self, other: Self) -> Self:
        """One replica, of bounded size, for two that will get no more messages."""

    @classmethod
    @abstractmethod
    def reading(cls, replicas: Sequence[Self], first: int) -> Reading:
        """What is known of these streams together, from the pane `first` on. There is at least one."""


@dataclass(frozen=True)
class SlidingProtocol:
    """A named pair of sliding halves."""

    name: str
    site: Callable[[SlidingSetting], SlidingSite]
    replica: Callable[[SlidingSetting], Replica]
