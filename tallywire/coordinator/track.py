"""A track holds one definition of a metric at the coordinator. This is what its two sorts share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

from ..metrics import Metric, label_names, to_dict
from ..protocols.sliding import Totals
from ..storage.fields import fields_of
from ..wire.keys import Label, is_own, pane_at
from ..wire.reports import Loss
from .selection import Selection, Wanted

FIELDS: dict[str, Any] = {
    "number": int,
    "options": dict,
    "sites": int,
    "superseded": bool,
    "users": list,
    "times": tuple,
    "counters": tuple,
    "missing": dict,
    "totals": dict,
    "state": dict,
}


class Track(ABC):
    """Its `number` names it on the wire, and is never used again."""

    def __init__(self, number: int, metric: Metric, sites: int, now: float) -> None:
        self.number = number
        self.metric = metric
        self.sites = sites  # that its protocols plan for
        self.superseded = False  # by one that plans for another number of sites; no site is sent to it any more
        self.kept = metric.panes  # more, if another variant of the metric keeps more
        self.users: set[int] = set()  # connected sites that declared it, or were given it in version 1
        self.created: float | None = now  # None if it was stored in format 1
        self.began: float | None = None  # the time of its first element
        self.used: float | None = now  # when it last had a user or a report
        self.dropped = 0
        self.late = 0
        self.late_reports = 0  # messages for panes that had expired here
        self.missing: dict[int, int] = {}  # dropped elements, by the newest pane that they may belong to
        self.totals: dict[Label, Totals] = {}  # since it began, the label that rose last at the end
        self.version = 0  # rises with every change that an answer can show

    def current(self, now: float) -> int:
        """The newest pane."""
        return pane_at(self.metric, now)

    def first(self, now: float) -> int:
        """The oldest pane that is kept."""
        return self.current(now) - self.kept + 1

    def add_loss(self, loss: Loss, now: float) -> None:
        self.dropped += loss.dropped
        self.late += loss.late
        self.version += 1
        if loss.dropped:
            pane = self.current(now) if loss.pane is None else loss.pane
            pane = pane if self.metric.time else min(pane, self.current(now) + 1)
            self.missing[pane] = self.missing.get(pane, 0) + loss.dropped
            for old in sorted(self.missing)[: -self.kept - 2]:  # however they are dated, few can still matter
                del self.missing[old]

    def missing_since(self, first: int) -> int:
        return sum(dropped for pane, dropped in self.missing.items() if pane >= first)

    def add_totals(self, label: Label, gain: Totals) -> None:
        before = self.totals.pop(label, Totals())
        self.totals[label] = Totals(before.elements + gain.elements, before.sum + gain.sum)
        if len(self.totals) > 2 * self.metric.max_labels + 1:  # so a label that pauses does not start again from zero
            del self.totals[next(filter(is_own, self.totals))]

    def all_totals(self) -> Mapping[Label, Totals]:
        return self.totals

    def matches(self, label: Label, wanted: Wanted) -> bool:
        values = label if isinstance(label, tuple) else (label,)
        return all(values[place] == value for place, value in wanted.where.items())

    def whole_label(self, wanted: Wanted) -> Label:
        """The one label that is wanted, or None if there may be several."""
        if not wanted.where or len(wanted.where) < len(label_names(self.metric)):
            return None
        values = tuple(wanted.where[place] for place in range(len(wanted.where)))
        return values if len(values) > 1 else values[0]

    @abstractmethod
    def select(self, wanted: Wanted, into: Selection) -> None: ...

    @abstractmethod
    def labels(self, wanted: Wanted) -> Iterable[Label]:
        """The admitted labels that match. They may repeat."""

    @abstractmethod
    def is_empty(self, now: float) -> bool: ...

    @abstractmethod
    def expire(self, now: float) -> None:
        """Free the panes that have left the window. No answer changes."""

    def set_presence(self, site: int, present: bool) -> None:  # noqa: B027 - optional
        """A site has gone away, or is back."""

    def retire(self, site: int) -> None:  # noqa: B027 - optional
        """A site will send no more, but may still be asked about by name."""

    @abstractmethod
    def forget(self, site: int) -> None:
        """Merge what a site reported with what other forgotten sites did."""

    def snapshot(self) -> dict[str, Any]:
        return {
            "number": self.number,
            "options": to_dict(self.metric),
            "sites": self.sites,
            "superseded": self.superseded,
            "users": sorted(self.users),
            "times": (self.created, self.began, self.used),
            "counters": (self.dropped, self.late, self.late_reports),
            "missing": self.missing,
            "totals": {label: tuple(totals) for label, totals in self.totals.items()},
            "state": self._state(),
        }

    def restore(self, stored: Any, version: int) -> None:
        *_, self.superseded, users, times, counters, missing, totals, state = fields_of(stored, "metric", **FIELDS)
        self.users = set(map(int, users))
        self.created, self.began, self.used = (None if time is None else float(time) for time in times)
        self.dropped, self.late, self.late_reports = map(int, counters)
        self.missing = {int(pane): int(dropped) for pane, dropped in missing.items()}
        self.totals = {label: Totals(*map(float, pair)) for label, pair in totals.items()}
        self._restore_state(state, version)

    @abstractmethod
    def _state(self) -> dict[str, Any]: ...

    @abstractmethod
    def _restore_state(self, stored: Any, version: int) -> None: ...
