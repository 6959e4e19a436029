"""The site's half of `mirror` for a frequency.

For each run and each item, the believed count is within the run's slack of every count that the
site's tables allow. A review works out what the closed panes leave of that. Until the next one,
only the open pane matters, and in it only the items that have arrived or were predicted.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

from ..batch import Batch
from ..sliding import SlidingSetting
from . import limits
from .bits import Writer
from .frequency_belief import FrequencyBelief, most_names, spelling
from .site import MirrorSite
from .tables import Tables

_CLOSED_BAND = 0.65  # the share of the slack that closed panes may use, leaving the rest to the open one
_LIGHT = 0.25  # items that use less than this share of the slack in closed panes go by one common margin
_EARLY = 0.75  # a report that is sent anyway also corrects a predicted item that has used this share of its room


class Margins(NamedTuple):
    """How much of the slack the closed panes have used for an item, if its belief is too small, and if too large."""

    over: int
    under: int


class FrequencySite(MirrorSite[FrequencyBelief]):
    """Keeps a bounded table of items for each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorSite.stored, "tables")

    def __init__(self, setting: SlidingSetting) -> None:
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
            ahead = min(int(belief.lead * belief.shares.get(item, 0)), belief.slack - under)
            if change := self.tables.open.get(item, 0) + ahead - belief.tables[0].get(item, 0):
                changes[item] = change
        if len(self._affordable(item for item in changes if item not in self._numbers)) < len(
            changes.keys() - self._numbers.keys() if changes else ()
        ):
            return False
        belief.write_corrections(writer, 0, changes, self._numbers)
        return not self._strays(changes) and self._others_fit()

    def _affordable(self, items: Iterable[Any]) -> list[Any]:
        """As many of these items as one message may spell."""
        belief = self._belief
        names = most_names(self.setting.eps) - len(belief.names)
        room = min(limits.SPELT_BYTES, limits.NAMED_BYTES - belief.name_bytes)
        chosen: list[Any] = []
        for item in items:
            room -= len(spelling(item)) + limits.CORRECTION_BYTES * len(belief.ages)
            if room < 0 or len(chosen) >= names:
                break
            chosen.append(item)
        return chosen

    def _review(self, writer: Writer) -> bool:
        """Correct every pane, state what could not be mended, and work out the margins."""
        belief = self._belief
        belief.tidy_names()
        self._numbers = {item: number for number, item in enumerate(belief.names)}
        tables = self.tables.rows()
        losses = list(accumulate(self.tables.losses))
        slacks = [belief.slack + belief.bonus(row) for row in range(len(tables))]
        bands = [int(_CLOSED_BAND * belief.slack) + slack - belief.slack for slack in slacks]
        totals: Counter[Any] = Counter()
        for table in tables:
            totals.update(table)
        light = int(_LIGHT * belief.slack)
        heavy = [item for item, total in totals.items() if total > light and item not in self._numbers]
        heavy.sort(key=totals.__getitem__, reverse=True)
        changes = {item: self._changes(item, tables, losses, bands) for item in belief.names + heavy}
        wanted = [item for item in heavy if any(changes[item])]
        for item in wanted[len(self._affordable(wanted)) :]:
            changes[item] = [0] * len(tables)
        for row in range(len(tables)):
            belief.write_corrections(
                writer, row, {item: c[row] for item, c in changes.items() if c[row]}, self._numbers
            )
        self._settle(writer, list(changes), tables, slacks, light)
        return True

    def _changes(self, item: Any, tables: list[dict[Any, int]], losses: list[int], bands: list[int]) -> list[int]:
        """What to add to the item in each pane, so that every run is within its band."""
        changes = []
        miss = 0
        for table, believed, loss, band in zip(tables, self._belief.tables, losses, bands, strict=True):
            before = believed.get(item, 0)
            miss += table.get(item, 0) - before
            change = 0 if -band <= miss <= band - loss else max(miss, -before)
            changes.append(change)
            miss -= change
        return changes

    def _settle(
        self, writer: Writer, items: list[Any], tables: list[dict[Any, int]], slacks: list[int], light: int
    ) -> None:
        """State any error beyond the slack, and note the margins. Items other than these have at most `light`."""
        belief = self._belief
        losses = list(accumulate(self.tables.losses))
        pairs = list(zip(tables, belief.tables, strict=True))
        misses = {
            item: list(accumulate([table.get(item, 0) - believed.get(item, 0) for table, believed in pairs]))
            for item in items
        }
        excess = []
        for loss, slack, column in zip(
            losses, slacks, zip([light] * len(tables), *misses.values(), strict=True), strict=True
        ):
            beyond = max(max(column) + loss - slack, -min(column) - slack, 0)
            excess.append(beyond if belief.final else 2 * beyond)  # doubled, so that the next element needs no retell
        belief.write_excess(writer, excess)
        extras = [slack - belief.slack + beyond for slack, beyond in zip(slacks, excess, strict=True)]
        closed_losses = [loss - losses[0] for loss in losses]
        overs = [loss - extra for loss, extra in zip(closed_losses, extras, strict=True)]
        self._common = Margins(max([overs[0], *(over + light for over in overs[1:])]), -min(extras))
        self._margins = {}
        for item, runs in misses.items():
            closed = [miss - runs[0] for miss in runs]
            self._margins[item] = Margins(
                max([miss + over for miss, over in zip(closed, overs, strict=True)]),
                max([-miss - extra for miss, extra in zip(closed, extras, strict=True)]),
            )
