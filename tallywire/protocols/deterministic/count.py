"""`deterministic` count: the paper's trivial protocol (section 1).

A report c covers the counts from c to c·(1 + 2·eps), and the estimate is the middle of that range.
Each site keeps its own error below eps·n_i, so nothing is broadcast and any number of sites may join.
"""

from collections.abc import Sequence

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..reading import Error, Reading
from ..shapes import Shape, check_rising, positives

COUNT = 2  # (COUNT, n_i)
FINAL = 3  # (FINAL, n_i): the site is leaving, so this is all
COUNT_SHAPES = {COUNT: Shape((positives,)), FINAL: Shape((positives,))}


def slack(eps: float, count: int) -> int:
    """How many further arrivals a report of `count` covers."""
    return int(2 * eps * count)


class CountSite(SiteProtocol):
    """Reports its count when the last report no longer covers it."""

    stored = ("count", "covered")
    count: int
    covered: int  # the largest count that the last report covers

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0
        self.covered = 0

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        count = self.count = self.count + weight
        if count <= self.covered:
            return ()
        self.covered = count + slack(self.setting.eps, count)
        return ((COUNT, count),)

    def hand_over(self) -> Sequence[Message]:
        return ((FINAL, self.count),) if slack(self.setting.eps, self.count) else ()


class CountCoordinator(CoordinatorProtocol):
    """Adds up the sites' ranges."""

    shapes = COUNT_SHAPES
    stored = ("counts", "total", "slack")
    counts: dict[int, int]  # the last report of each site that may send another
    total: int  # of all sites' last reports
    slack: int  # of those reports

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counts = {}
        self.total = 0
        self.slack = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.check_order(site, messages)

    def check_order(self, site: int, messages: Sequence[Message]) -> None:
        """Raise `ValueError` if the site's count would fall."""
        check_rising(messages, COUNT_SHAPES, self.counts.get(site, 0), "a count")

    def on_message(self, site: int, message: Message) -> Effects:
        kind, count = message
        before = self.counts.pop(site, 0)
        self.total += count - before
        self.slack -= slack(self.setting.eps, before)
        if kind == COUNT:
            self.counts[site] = count
            self.slack += slack(self.setting.eps, count)
        return ()

    def on_forget(self, site: int) -> None:
        self.counts.pop(site, None)

    def reading(self) -> Reading:
        if not self.slack:
            return Reading(self.total)
        return Reading(self.total + self.slack / 2, Error.certain(self.slack / 2))
