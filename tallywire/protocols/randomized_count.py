"""`randomized` count: section 2.1 of the paper.

A site sends n_i with probability p at each arrival. With n̄_i its last report, the estimate
is n̄_i − 1 + 1/p, or 0 if there is none (equation 1). Its variance is below 1/p² (Lemma 2.1),
so 1/p ≤ eps·√delta·n̄/√k gives the guarantee by Chebyshev's inequality. `step` is 1/p.
"""

import math
from collections.abc import Sequence

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .coins import Coin
from .doubling import DOUBLED, DOUBLED_SHAPES, ROUND_SHAPES, CoordinatorRounds, SiteRounds
from .ladder import floor2
from .reading import Error, Reading
from .shapes import Shape, check_rising, check_step, naturals, positives

REPORT, STEP = 3, 4  # (REPORT, n̄_i), where 0 means that there is none, and (STEP, 1/p)

COUNT_SHAPES = {**DOUBLED_SHAPES, REPORT: Shape((naturals,)), STEP: Shape((positives,))}


class CountSite(SiteProtocol):
    shapes = ROUND_SHAPES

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
            self.last = before + heads[1] + 1
            out.append((REPORT, self.last))
        return out

    def on_message(self, message: Message) -> Sequence[Message]:
        self.rounds.hear(message[1])
        return self._thin()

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


class CountCoordinator(CoordinatorProtocol):
    shapes = COUNT_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.rounds = CoordinatorRounds()
        self.last: dict[int, int] = {}
        self.steps: dict[int, int] = {}
        self.forgotten = [0, 0]  # their estimates and variances

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        self.check_order(site, messages)

    def check_order(self, site: int, messages: Sequence[Message]) -> float:
        most = self.rounds.check(site, messages)
        check_step(check_rising(messages, STEP, self.steps.get(site, 1), "a step"), most)
        return most

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] == DOUBLED:
            return self.rounds.add(site, message[1])
        (self.steps if message[0] == STEP else self.last)[site] = message[1]
        return ()

    def on_forget(self, site: int) -> None:
        self.forgotten = self._sums([site])
        for table in (self.last, self.steps, self.rounds.counts):
            table.pop(site, None)

    def reading(self) -> Reading:
        estimate, variance = self._sums(list(self.last.keys() | self.steps.keys()))
        return Reading(estimate, Error(math.sqrt(variance / self.setting.delta)))

    def _sums(self, sites: Sequence[int]) -> list[int]:
        estimate, variance = self.forgotten
        for site in sites:
            last, step = self.last.get(site, 0), self.steps.get(site, 1)
            estimate += last and last - 1 + step
            variance += step * (step - 1)
        return [estimate, variance]
