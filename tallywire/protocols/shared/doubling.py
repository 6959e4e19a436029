"""The paper's constant-factor tracker (section 2.1, "Dealing with a decreasing p"), which makes the rounds.

A site reports when its count has doubled. The coordinator broadcasts n̄, the sum of those
reports, when that has doubled. No coin is involved, so rounds are independent of all coins.

The paper stops at k sites. Once more have joined, each is told only the n̄ that it has earned (turnover.py).
"""

import math
from collections.abc import Iterable, Sequence

from ...limits import TOTAL
from ..base import Broadcast, Effects, Message, Send, Setting, Stateful
from ..shapes import Shape, check_rising, positives
from .turnover import Turnover, reach

DOUBLED = 2  # site to coordinator: (DOUBLED, n_i)
ROUND = 0  # coordinator to site: (ROUND, n̄)

DOUBLED_SHAPES = {DOUBLED: Shape((positives,))}
ROUND_SHAPES = {ROUND: Shape((positives,))}


class SiteRounds(Stateful):
    """A site's side of the tracker. Its own report counts as an n̄, so it never has to wait."""

    stored = ("count", "due", "nbar")
    count: int
    due: int  # the count at which it next reports
    nbar: int  # at least doubles whenever it changes

    def __init__(self) -> None:
        self.count = 0
        self.due = 1
        self.nbar = 0

    def add(self, weight: int) -> list[Message]:
        """Count arrivals."""
        self.count += weight
        if self.count < self.due:
            return []
        self.due = 2 * self.count
        self.hear(self.count)
        return [(DOUBLED, self.count)]

    def hear(self, nbar: int) -> None:
        """Start a new round, if this lower bound on n is large enough."""
        if nbar >= 2 * self.nbar:
            self.nbar = nbar


class CoordinatorRounds(Stateful):
    """The coordinator's side of the tracker."""

    stored = ("counts", "total", "nbar", "turnover")
    counts: dict[int, int]  # each site's last report
    total: int  # of those, and of the departed sites' too
    nbar: int

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.counts = {}
        self.total = 0
        self.nbar = 0
        self.turnover = Turnover(setting)

    def check(self, site: int, messages: Sequence[Message]) -> float:
        """Return the largest n̄ that a site may know of once these messages are in."""
        last = self.counts.get(site, 0)
        return self.total - last + check_rising(messages, (DOUBLED,), last, "a count")

    def add(self, site: int, count: int) -> Effects:
        """Take a site's report."""
        self.total += count - self.counts.get(site, 0)
        self.counts[site] = count
        doubled = self.total >= 2 * self.nbar
        if doubled:
            self.nbar = self.total
        if self.turnover.crowds(site):
            # A newcomer hears the latest broadcast, so this one takes its place. Sites ignore an n̄ that falls.
            return [Broadcast((ROUND, 1)), *self._earned(self.counts)]
        if self.turnover.crowded:
            return self._earned(self.counts if doubled else [site])
        return (Broadcast((ROUND, min(self.nbar, TOTAL))),) if doubled else ()

    def forget(self, site: int) -> None:
        """Release a site that will never return."""
        self.counts.pop(site, None)
        self.turnover.leave(site)

    def _earned(self, sites: Iterable[int]) -> list[Send]:
        """Tell each of these sites the largest n̄ whose square is at most its reach times n."""
        earned = {site: math.isqrt(reach(self._setting, self.counts[site]) * self.nbar) for site in sites}
        return [Send(site, (ROUND, min(nbar, self.nbar, TOTAL))) for site, nbar in earned.items()]
