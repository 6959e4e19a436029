"""`randomized` count: section 2.1 of the paper.

A site sends n_i with probability p at each arrival. With n̄_i its last report, the estimate
is n̄_i − 1 + 1/p, or 0 if there is none (equation 1). Its variance is below 1/p² (Lemma 2.1),
so 1/p ≤ eps·√delta·n̄/√k gives the guarantee by Chebyshev's inequality. `step` is 1/p.

p falls as n grows, in rounds. A frequency and a rank take their rounds from here too.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...limits import TOTAL
from ..base import Broadcast, CoordinatorProtocol, Effects, Message, Send, Setting, SiteProtocol, Stateful
from ..reading import Reading
from ..rounds import Coin, Turnover, chebyshev, floor2, reach
from ..shapes import MessageShape, check_rising, check_step, naturals, positives

# The rounds: the paper's constant-factor tracker (section 2.1, "Dealing with a decreasing p").
#
# A site reports when its count has doubled. The coordinator broadcasts n̄, the sum of those
# reports, when that has doubled. No coin is involved, so rounds are independent of all coins.
#
# The paper stops at k sites. Once more have joined, each is told only the n̄ that it has earned (see `reach`).


DOUBLED = 2  # site to coordinator: (DOUBLED, n_i)
ROUND = 0  # coordinator to site: (ROUND, n̄)

DOUBLED_SHAPES = {DOUBLED: MessageShape((positives,))}
ROUND_SHAPES = {ROUND: MessageShape((positives,))}


class SiteRounds(Stateful):
    """A site's side of the tracker of rounds. Its own report counts as an n̄, so it never has to wait."""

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
    """The coordinator's side of the tracker of rounds."""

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


# The count itself.


REPORT = 3  # (REPORT, n̄_i), where 0 means that there is none
STEP = 4  # (STEP, 1/p)
FINAL = 8  # (FINAL, n_i): the site is leaving, so this is all

COUNT_SHAPES = {
    **DOUBLED_SHAPES,
    REPORT: MessageShape((naturals,)),
    STEP: MessageShape((positives,)),
    FINAL: MessageShape((positives,)),
}


class CountSite(SiteProtocol):
    """The site of a `randomized` count. It reports its count at each arrival whose coin shows heads."""

    shapes = ROUND_SHAPES
    stored = ("rounds", "coin", "step", "last")
    step: int  # 1/p
    last: int  # n̄_i

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._gain = setting.eps * math.sqrt(setting.delta / setting.sites)
        self.rounds = SiteRounds()
        self.coin = Coin(rng)
        self.step = 1
        self.last = 0

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        before = self.rounds.count
        out = self.rounds.add(weight)
        if out:
            out += self._thin()
        heads = self.coin.span(weight)
        if heads:
            _, last_head = heads
            self.last = before + last_head + 1
            out.append((REPORT, self.last))
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        self.rounds.hear(message[1])
        return self._thin()

    def hand_over(self) -> Sequence[Message]:
        return ((FINAL, self.rounds.count),) if self.step > 1 else ()

    def _thin(self) -> list[Message]:
        """Make it look as if the new p had always been in force.

        The paper's text flips a coin of probability 1/p from the old report itself, which is biased.
        The report survives with probability new p / old p. If it does not, its own arrival is
        settled, so the search goes on from the one before.
        """
        step = floor2(self._gain * self.rounds.nbar)
        if step <= self.step:
            return []
        survives = self.rng.random() < self.step / step
        self.step = step
        self.coin.reset(1 / step)
        if survives or not self.last:
            return [(STEP, step)]
        self.last = max(0, self.last - 1 - self.coin.gap())
        return [(STEP, step), (REPORT, self.last)]


class CountSums(NamedTuple):
    """The estimate of equation 1 and the variance of Lemma 2.1, each summed over some sites."""

    estimate: int = 0
    variance: int = 0


class CountCoordinator(CoordinatorProtocol):
    """The coordinator of a `randomized` count. It estimates each site's count from its last report and its p."""

    shapes = COUNT_SHAPES
    stored = ("rounds", "last", "steps", "forgotten")
    last: dict[int, int]  # each site's n̄_i
    steps: dict[int, int]  # each site's 1/p, unless it is 1
    forgotten: CountSums  # of the departed sites

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.rounds = CoordinatorRounds(setting)
        self.last = {}
        self.steps = {}
        self.forgotten = CountSums()

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.check_order(site, messages)

    def check_order(self, site: int, messages: Sequence[Message]) -> float:
        """Return the largest n̄ that a site may know of once these messages are in."""
        most = self.rounds.check(site, messages)
        check_step(check_rising(messages, (STEP,), self.steps.get(site, 1), "a step"), most)
        return most

    def on_message(self, site: int, message: Message) -> Effects:
        kind, number = message
        if kind == DOUBLED:
            return self.rounds.add(site, number)
        if kind == STEP:
            self.steps[site] = number
            return ()
        self.last[site] = number
        if kind == FINAL:  # a report at p = 1 is exact
            self.steps.pop(site, None)
        return ()

    def on_forget(self, site: int) -> None:
        self.forgotten = self._sums([site])
        self.last.pop(site, None)
        self.steps.pop(site, None)
        self.rounds.forget(site)

    def reading(self) -> Reading:
        sums = self._sums(self.last.keys() | self.steps.keys())
        return Reading(sums.estimate, chebyshev(sums.variance, self.setting))

    def _sums(self, sites: Iterable[int]) -> CountSums:
        """The sums over these sites and the departed ones."""
        estimate, variance = self.forgotten
        for site in sites:
            step = self.steps.get(site, 1)
            if last := self.last.get(site, 0):
                estimate += last - 1 + step
            variance += step * (step - 1)
        return CountSums(estimate, variance)
