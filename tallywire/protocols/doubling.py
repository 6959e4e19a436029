"""The paper's constant-factor tracker (section 2.1, "Dealing with a decreasing p"), which makes the rounds.

A site reports when its count has doubled. The coordinator broadcasts n̄, the sum of those
reports, when that has doubled. No coin is involved, so rounds are independent of all coins.
"""

from collections.abc import Sequence

from ..limits import TOTAL
from .base import Broadcast, Effects, Message, Part
from .shapes import Shape, check_rising, positives

DOUBLED = 2  # site to coordinator: (DOUBLED, n_i)
ROUND = 0  # coordinator to site: (ROUND, n̄)

DOUBLED_SHAPES = {DOUBLED: Shape((positives,))}
ROUND_SHAPES = {ROUND: Shape((positives,))}


class SiteRounds(Part):
    """`nbar` at least doubles whenever it changes. The site's own report counts, so it never has to wait."""

    def __init__(self) -> None:
        self.count = 0
        self.due = 1
        self.nbar = 0

    def add(self, weight: int) -> list[Message]:
        self.count += weight
        if self.count < self.due:
            return []
        self.due = 2 * self.count
        self.hear(self.count)
        return [(DOUBLED, self.count)]

    def hear(self, nbar: int) -> None:
        if nbar >= 2 * self.nbar:
            self.nbar = nbar


class CoordinatorRounds(Part):
    def __init__(self) -> None:
        self.counts: dict[int, int] = {}
        self.total = 0
        self.nbar = 0

    def check(self, site: int, messages: Sequence[Message]) -> float:
        """Return the largest n̄ that a site may know of once these messages are in."""
        last = self.counts.get(site, 0)
        return self.total - last + check_rising(messages, DOUBLED, last, "a count")

    def add(self, site: int, count: int) -> Effects:
        self.total += count - self.counts.get(site, 0)
        self.counts[site] = count
        if self.total < 2 * self.nbar:
            return ()
        self.nbar = self.total
        return (Broadcast((ROUND, min(self.nbar, TOTAL))),)
