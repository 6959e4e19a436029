"""`dithered` count: report on a grid with a random phase. The proof is in docs/guarantees.md.

A site reports when its count plus its phase u crosses a multiple of the step, a power of
two. Coarser grids are subsets of finer ones, so the coordinator may read every report with
its own step, which is never smaller than the site's. The true count lies in the cell of
the last report, uniformly, and the estimate is the middle of that cell.

A site that has not sent a phase has reported every element, and is read exactly.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..limits import TOTAL
from .base import Broadcast, CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .ladder import Ladder, floor2
from .reading import Error, Reading, ville
from .shapes import Shape, check_rising, naturals, positives

COUNT, PHASE = 2, 3  # site to coordinator: (COUNT, n_i) and (PHASE, u)
BOUND = 0  # coordinator to site: (BOUND, a sure lower bound on n)

COUNT_SHAPES = {COUNT: Shape((positives,)), PHASE: Shape((naturals,))}
BOUND_SHAPES = {BOUND: Shape((positives,))}


@lru_cache
def count_ladder(setting: Setting) -> Ladder:
    """At rung j the step is 2^(j+1). The first term fits the variance k·s²/12, the second the sure error k·s/2."""
    k = setting.sites
    return Ladder(2 / (setting.eps * max(math.sqrt(6 / (k * setting.log)), 2 / k)))


def reach(setting: Setting, count: int) -> int:
    """The largest lower bound on n that a site with this count of its own acts on.

    A site with half an even share is not held back. A short-lived one keeps a small step,
    so however many sites come and go, their variances add up to at most twice the plan's.
    """
    return 2 * setting.sites * count


def largest_step(setting: Setting, reported: int) -> int:
    return floor2(2 * reach(setting, reported) / count_ladder(setting).base)


class CountSite(SiteProtocol):
    shapes = BOUND_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._ladder = count_ladder(setting)
        self.count = 0
        self.reported = 0
        self.rung = -1
        self.phase = -1
        self.due = 0  # nothing is to be done before the count gets here

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        count = self.count = self.count + weight
        if count < self.due:
            return ()
        # A site's own count is a lower bound too. Reporting it takes the coordinator to the same rung.
        climbed = count >= self._ladder.at(self.rung + 1)
        if climbed:
            self.rung = self._ladder.rung(count)
        out: list[Message] = []
        step = self._step()
        if step > 1 and self.phase < 0:
            self.phase = int(self.rng.integers(TOTAL))
            out.append((PHASE, self.phase))
        if climbed or (count + self.phase) % step < weight:
            out.append((COUNT, count))
            self.reported = count
            step = self._step()
        if self.phase >= 0:
            self.due = min(count - (count + self.phase) % step + step, self._ladder.at(self.rung + 1))
        return out

    def forwarded(self, weight: int) -> None:
        """Take elements that the coordinator is sent anyway, which is as good as a report."""
        self.count = self.reported = self.count + weight

    def _step(self) -> int:
        return 1 if self.rung < 0 else min(2 << self.rung, largest_step(self.setting, self.reported))

    def on_message(self, message: Message) -> Sequence[Message]:
        self.rung = max(self.rung, self._ladder.rung(message[1]))
        return ()


class CountCoordinator(CoordinatorProtocol):
    """`rounds` says when to broadcast, for a protocol that wants to hear more often than the step doubles."""

    shapes = COUNT_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator, rounds: Ladder | None = None) -> None:
        super().__init__(setting, rng)
        self._ladder = count_ladder(setting)
        self._rounds = rounds or self._ladder
        self.counts: dict[int, int] = {}
        self.phases: dict[int, int] = {}
        self.away: dict[int, int] = {}  # an absent site cannot have heard of a larger step than this
        self.total = 0  # of the last reports: a sure lower bound on n
        self.due = self._rounds.at(0)
        self.forgotten = [0, 0, 0]  # their cells' starts, widths less one, and squared widths less one

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.check_order(site, messages)

    def check_order(self, site: int, messages: Sequence[Message]) -> float:
        """Return the lower bound on n that these reports will lead to."""
        if sum(message[0] == PHASE for message in messages) + (site in self.phases) > 1:
            raise ValueError("a site has one phase")
        last = self.counts.get(site, 0)
        return self.total - last + check_rising(messages, COUNT, last, "a count")

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] == PHASE:
            self.phases[site] = message[1]
            return self.add(site, 0)
        return self.add(site, max(0, message[1] - self.counts.get(site, 0)))

    def add(self, site: int, gain: int) -> Effects:
        """Take a report, or as many elements that were forwarded."""
        self.counts[site] = self.counts.get(site, 0) + gain
        self.total += gain
        if self.total < self.due or self.due > TOTAL:
            return ()
        self.due = self._rounds.at(self._rounds.rung(self.total) + 1)
        return (Broadcast((BOUND, min(self.total, TOTAL))),)

    def on_presence(self, site: int, present: bool) -> None:
        if present:
            self.away.pop(site, None)
        else:
            self.away.setdefault(site, self._step())

    def on_forget(self, site: int) -> None:
        if site in self.counts:
            self.forgotten = self._cells([site])
        for table in (self.counts, self.phases, self.away):
            table.pop(site, None)

    def reading(self) -> Reading:
        start, slack, squares = self._cells(list(self.counts))
        if not slack:
            return Reading(start)
        eps, middle = self.setting.eps, start + slack / 2
        spread = ville(squares / 12, eps, self.setting.log, self.total, 0)
        most = (middle + spread) / (1 - eps / 2)  # solves n = estimate + radius(n)
        return Reading(middle, Error(spread + eps * most / 2, slack / 2))

    def variance(self) -> float:
        return self._cells(list(self.counts))[2] / 12

    def _step(self) -> int:
        return 1 << (self._ladder.rung(self.total) + 1)

    def _cells(self, sites: Sequence[int]) -> list[int]:
        start, slack, squares = self.forgotten
        current, counts, phases, away = self._step(), self.counts, self.phases, self.away
        unheld = 1.01 * current * self._ladder.base / (2 * reach(self.setting, 1))  # spares most sites the look-up
        for site in sites:
            count = counts[site]
            start += count
            if site in phases:
                step = away.get(site, current)
                if count < unheld:
                    step = min(step, largest_step(self.setting, count))
                start -= (count + phases[site]) % step
                slack += step - 1
                squares += step * step - 1
        return [start, slack, squares]
