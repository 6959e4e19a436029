"""A coin for every arrival, tossed in bulk: only the gaps between heads are drawn."""

import numpy as np

from ..base import Stateful


class Coin(Stateful):
    """A coin that shows heads with probability `chance`."""

    stored = ("chance", "skip")
    chance: float
    skip: int  # tails before the next head

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.chance = 1.0
        self.skip = 0

    def reset(self, chance: float) -> None:
        """Use a new chance from the next toss on."""
        self.chance = chance
        self.skip = self.gap()

    def gap(self) -> int:
        """The number of tails before a head."""
        return int(self._rng.geometric(self.chance)) - 1 if self.chance < 1 else 0

    def heads(self, tosses: int) -> list[int]:
        """The positions of the heads among the next tosses."""
        found = []
        position = self.skip
        while position < tosses:
            found.append(position)
            position += self.gap() + 1
        self.skip = position - tosses
        return found

    def span(self, tosses: int) -> tuple[int, int] | None:
        """The positions of the first and the last head, in time that does not depend on how many there are."""
        first = self.skip
        if first >= tosses:
            self.skip -= tosses
            return None
        self.skip = self.gap()
        if first == tosses - 1:
            return first, first
        return first, max(first, tosses - 1 - self.gap())  # seen from the end, the gap is geometric too
