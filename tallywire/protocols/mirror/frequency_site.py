"""The site's half of `mirror` for a frequency.

For each run and each item, the believed count is within the run's slack of every count that the
site's tables allow. A review works out what the closed panes leave of that. Until the next one,
only the open pane matters, and in it only the items that have arrived or were predicted.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, ClassVar

from ... import limits
from ..batch import Batch
from ..replicated import ReplicatedSetting
from .bits import Writer
from .frequency_belief import FrequencyBelief, most_names, spelling
from .review import Margins, Review
from .site import MirrorSite
from .tables import Tables

_EARLY = 0.75  # a report that is sent anyway also corrects a predicted item that has used this share of its room


class FrequencySite(MirrorSite[FrequencyBelief]):
    """Keeps a bounded table of items for each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorSite.stored, "tables")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.tables = Tables(setting.eps)
        self._numbers: dict[Any, int] = {}  # the place of each item in the belief's names
        self._margins: dict[Any, Margins] = {}
        self._common = Margins(0, 0)  # for every other item
        self._unchecked: list[Any] | None = None  # the items that have arrived; None if any item may have changed

    def _new_belief(self) -> FrequencyBelief:
        return FrequencyBelief(self.setting)

    def _take(self, batch: Batch) -> None:
        items = batch.values
        trimmed = self.tables.add(items, [1] * len(items) if batch.weights is None else batch.weights.tolist())
        if trimmed or self._unchecked is None or len(self._unchecked) > len(self.tables.open):
            self._unchecked = None
        else:
            self._unchecked += items

    def _roll(self) -> None:
        self.tables.roll(len(self.seen.ages))

    def _within_tolerance(self) -> bool:
        self._unchecked = self._strays(self._suspects())
        return not self._unchecked and self._others_fit()

    def _suspects(self) -> Iterable[Any]:
        if self._unchecked is None:
            return [*self.tables.open, *self._belief.tables[0], *self._margins]
        return self._unchecked

    def _others_fit(self) -> bool:
        """Whether the tolerance holds for an item that is in no table."""
        return self.tables.losses[0] + self._common.over <= self._belief.slack

    def _strays(self, items: Iterable[Any], share: float = 1) -> list[Any]:
        """The items whose error in the open pane takes more than this share of the room that there is for it."""
        count, believed, margins = self.tables.open.get, self._belief.tables[0].get, self._margins.get
        slack = self._belief.slack
        headroom = slack - self.tables.losses[0]
        strays = []
        for item in items:
            over, under = margins(item, self._common)
            miss = count(item, 0) - believed(item, 0)
            if not share * (under - slack) <= miss <= share * (headroom - over):
                strays.append(item)
        return strays

    def _write_corrections(self, writer: Writer, *, review: bool) -> bool:
        done = self._review(writer) if review else self._mend_open_pane(writer)
        self._unchecked = []
        return done

    def _mend_open_pane(self, writer: Writer) -> bool:
        belief = self._belief
        changes = {}
        for item in self._strays(self._suspects()) + self._strays(belief.shares, _EARLY):
            _, under = self._margins.get(item, self._common)
            ahead = min(belief.ahead(item), belief.slack - under)
            if change := self.tables.open.get(item, 0) + ahead - belief.tables[0].get(item, 0):
                changes[item] = change
        new = {item: 1 for item in changes if item not in self._numbers}
        if new and self._affordable(new) < len(new):
            return False
        belief.write_corrections(writer, 0, changes, self._numbers)
        return not self._strays(changes) and self._others_fit()

    def _affordable(self, corrections: dict[Any, int]) -> int:
        """How many of these new items one message may spell, each with so many corrections."""
        belief = self._belief
        room = min(limits.NEW_ITEM_BYTES, limits.NAMED_BYTES - belief.name_bytes)
        sizes = accumulate(len(spelling(item)) + limits.CORRECTION_BYTES * count for item, count in corrections.items())
        return min(bisect_right(list(sizes), room), most_names(self.setting.eps) - len(belief.names))

    def _review(self, writer: Writer) -> bool:
        """Correct every pane, state what could not be mended, and work out the margins."""
        belief = self._belief
        belief.tidy_names()
        self._numbers = {item: number for number, item in enumerate(belief.names)}
        review = Review(self.tables, belief)
        changes = {item: review.changes(item) for item in review.items}
        new = {item: len(rows) for item, rows in changes.items() if rows and item not in self._numbers}
        for item in list(new)[self._affordable(new) :]:
            if belief.names and not belief.final:
                return False  # a new list of names may have room
            del changes[item]
        by_row: list[dict[Any, int]] = [{} for _ in belief.tables]
        for item, rows in changes.items():
            for row, change in rows.items():
                by_row[row][item] = change
        for row, row_changes in enumerate(by_row):
            belief.write_corrections(writer, row, row_changes, self._numbers)
        excess, self._margins, self._common = review.outcome()
        belief.write_excess(writer, excess)
        return True
