"""`randomized` count: section 2.1 of the paper.

A site sends n_i with probability p at each arrival. With n̄_i its last report, the estimate
is n̄_i − 1 + 1/p, or 0 if there is none (equation 1). Its variance is below 1/p² (Lemma 2.1),
so 1/p ≤ eps·√delta·n̄/√k gives the guarantee by Chebyshev's inequality. `step` is 1/p.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..reading import Reading
from ..shapes import Shape, check_rising, check_step, naturals, positives
from ..shared.coins import Coin
from ..shared.doubling import DOUBLED, DOUBLED_SHAPES, ROUND_SHAPES, CoordinatorRounds, SiteRounds
from ..shared.ladder import floor2
from ..shared.noise import chebyshev

REPORT = 3  # (REPORT, n̄_i), where 0 means that there is none
STEP = 4  # (STEP, 1/p)
FINAL = 8  # (FINAL, n_i): the site is leaving, so this is all

COUNT_SHAPES = {**DOUBLED_SHAPES, REPORT: Shape((naturals,)), STEP: Shape((positives,)), FINAL: Shape((positives,))}


class CountSite(SiteProtocol):
    """Reports its count at each arrival whose coin shows heads."""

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


class Sums(NamedTuple):
    """Equation 1 and the variance of Lemma 2.1, summed over some sites."""

    estimate: int = 0
    variance: int = 0


class CountCoordinator(CoordinatorProtocol):
    """Estimates each site's count from its last report and its p."""

    shapes = COUNT_SHAPES
    stored = ("rounds", "last", "steps", "forgotten")
    last: dict[int, int]  # each site's n̄_i
    steps: dict[int, int]  # each site's 1/p, unless it is 1
    forgotten: Sums  # of the departed sites

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.rounds = CoordinatorRounds(setting)
        self.last = {}
        self.steps = {}
        self.forgotten = Sums()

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

    def _sums(self, sites: Iterable[int]) -> Sums:
        """The sums over these sites and the departed ones."""
        estimate, variance = self.forgotten
        for site in sites:
            step = self.steps.get(site, 1)
            if last := self.last.get(site, 0):
                estimate += last - 1 + step
            variance += step * (step - 1)
        return Sums(estimate, variance)
