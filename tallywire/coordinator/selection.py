"""How a query names a part of a metric, and what the ledger gives back for it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..protocols.reading import Reading
from ..protocols.sliding import Replica


class Scope(NamedTuple):
    """A part of a metric. The default is all labels, sites and kept panes."""

    where: tuple[tuple[str, str], ...] = ()  # pairs of a label's name and its value
    overflow: bool = False  # only the elements whose label was not admitted
    last: int | None = None  # only so many of the newest panes
    pane: int | None = None  # only the pane of this number, counted from the Unix epoch; not with over=
    site: str | None = None  # only the sites of this name, or whose name starts with it and a slash


class Panes(NamedTuple):
    """The panes from `first` to `last`. Without a `last`, also those of sites whose clocks are a little ahead."""

    first: int
    last: int | None = None

    def holds(self, pane: int) -> bool:
        return self.first <= pane and (self.last is None or pane <= self.last)


class Wanted(NamedTuple):
    """A `Scope` as one variant of a metric understands it."""

    panes: Panes
    where: Mapping[int, str]  # label values, by their place in that variant's `by`
    overflow: bool = False
    sites: Collection[int] | None = None


class Unread(Sequence[Reading]):
    """The one reading of some replicas. They never change, so it can be worked out later, and in any thread."""

    def __init__(self, replicas: Sequence[Replica], first: int) -> None:
        self.replicas = replicas
        self._first = first
        self._readings: list[Reading] = []

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: Any) -> Any:
        if not self._readings:
            self._readings = [type(self.replicas[0]).reading(self.replicas, self._first)]
        return self._readings[index]


@dataclass
class Selection:
    """The streams that make up a scope."""

    eps: float  # the largest of those of the variants that they come from
    streams: list[Sequence[Reading]] = field(default_factory=list)  # for each, a reading of each copy of its protocol
    doubtful: float = 0  # at most so many elements of other streams may belong here too, such as the overflow's
    dropped: int = 0  # elements that sites had no room for in these panes; they may belong here too


class Span(NamedTuple):
    """How many seconds a scope covers, at least and at most."""

    low: float
    high: float


class Status(NamedTuple):
    """What an operator needs to know about a metric beside its answers. The counters never fall."""

    configured: bool  # by the operator, not declared by a site
    used: bool  # whether any element has ever come
    dropped: int
    late: int
    late_reports: int
    end: float | None  # of the newest pane, in Unix seconds; None without a window, or before the first event time
    conflicts: Sequence[str]  # sentences on other definitions of the name, whose elements are kept out of the answers
