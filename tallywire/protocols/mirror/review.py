"""A frequency's review: every item that matters, in every run, against the belief."""

from collections import Counter
from itertools import accumulate
from typing import Any, NamedTuple

from .frequency_belief import FrequencyBelief
from .tables import Tables

_CLOSED_BAND = 0.65  # the share of the slack that closed panes may use, leaving the rest to the open one
_OPEN_BAND = 0.75  # the share of what they leave that the open pane may use
_LIGHT = 0.25  # an unnamed item with no more than this share of the slack is not looked at


class Margins(NamedTuple):
    """How much of the slack the closed panes have used for an item, if its belief is too small, and if too large."""

    over: int
    under: int


class Outcome(NamedTuple):
    """What is left after the corrections."""

    excess: list[int]  # for each run, the error beyond its slack
    margins: dict[Any, Margins]
    common: Margins  # for every other item


class Review:
    """A *miss* is an item's count in the site's tables less the believed one. The truth may be a run's loss higher."""

    def __init__(self, tables: Tables, belief: FrequencyBelief) -> None:
        self._belief = belief
        rows = tables.rows()
        self._rows = list(zip(rows, belief.tables, strict=True))
        self._losses = list(accumulate(tables.losses))
        self._slacks = belief.slacks()
        self._reserve = belief.slack - int(_CLOSED_BAND * belief.slack)
        self._light = int(_LIGHT * belief.slack)
        totals: Counter[Any] = Counter()
        for table in rows:
            totals.update(table)
        heavy = [item for item, total in totals.most_common() if total > self._light]
        self.items = list(dict.fromkeys(belief.names + heavy))  # of the unnamed, the most frequent come first

    def changes(self, item: Any) -> dict[int, int]:
        """What to add to the item in some rows, so that every run is well within its slack."""
        changes = {}
        least, most = -self._slacks[0], self._slacks[0] - self._losses[0]  # for the miss of the open pane
        miss = 0  # of the closed panes so far
        for row in range(1, len(self._rows)):
            table, believed = self._rows[row]
            slack, loss = self._slacks[row], self._losses[row]
            before = believed.get(item, 0)
            miss += table.get(item, 0) - before
            if not self._reserve - slack <= miss <= slack - self._reserve - loss and (change := max(miss, -before)):
                changes[row] = change
                miss -= change
            least = max(least, -slack - miss)
            most = min(most, slack - loss - miss)
        table, believed = self._rows[0]
        miss = table.get(item, 0) - believed.get(item, 0)
        ahead = min(self._belief.ahead(item), -least)
        if not _OPEN_BAND * least <= miss <= _OPEN_BAND * most and miss + ahead:
            changes[0] = miss + ahead
        return changes

    def outcome(self) -> Outcome:
        """Call this once the belief has had the changes, or as many as could be sent."""
        misses = {item: self._misses(item) for item in self.items}
        unlisted = [self._light] * len(self._rows)
        by_run = zip(unlisted, *misses.values(), strict=True)
        excess = []
        for run, loss, slack in zip(by_run, self._losses, self._slacks, strict=True):
            beyond = max(max(run) + loss - slack, -min(run) - slack, 0)
            excess.append(beyond if self._belief.final else 2 * beyond)  # so that the next element needs no retell
        extras = [slack - self._belief.slack + beyond for slack, beyond in zip(self._slacks, excess, strict=True)]
        closed_losses = [loss - self._losses[0] for loss in self._losses]

        def margins_of(closed_misses: list[int]) -> Margins:
            runs = list(zip(closed_misses, closed_losses, extras, strict=True))
            over = max([miss + loss - extra for miss, loss, extra in runs])
            return Margins(over, max([-miss - extra for miss, _, extra in runs]))

        margins = {item: margins_of([miss - runs[0] for miss in runs]) for item, runs in misses.items()}
        return Outcome(excess, margins, Margins(margins_of([0, *unlisted[1:]]).over, -min(extras)))

    def _misses(self, item: Any) -> list[int]:
        return list(accumulate([table.get(item, 0) - believed.get(item, 0) for table, believed in self._rows]))
