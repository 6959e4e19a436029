"""`deterministic` count: the paper's trivial protocol (section 1).

A report c covers the counts from c to c·(1 + 2·eps), and the estimate is the middle of that range.
Each site keeps its own error below eps·n_i, so nothing is broadcast and any number of sites may join.
"""

from collections.abc import Sequence

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .reading import Error, Reading
from .shapes import Shape, check_rising, positives

COUNT = 2  # (COUNT, n_i)
COUNT_SHAPES = {COUNT: Shape((positives,))}


def slack(eps: float, count: int) -> int:
    return int(2 * eps * count)


class CountSite(SiteProtocol):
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


class CountCoordinator(CoordinatorProtocol):
    shapes = COUNT_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.counts: dict[int, int] = {}
        self.total = 0
        self.slack = 0

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        check_rising(messages, COUNT, self.counts.get(site, 0), "a count")

    def on_message(self, site: int, message: Message) -> Effects:
        eps, old, new = self.setting.eps, self.counts.get(site, 0), message[1]
        self.counts[site] = new
        self.total += new - old
        self.slack += slack(eps, new) - slack(eps, old)
        return ()

    def on_forget(self, site: int) -> None:
        self.counts.pop(site, None)

    def reading(self) -> Reading:
        return (
            Reading(self.total + self.slack / 2, Error.certain(self.slack / 2)) if self.slack else Reading(self.total)
        )
