"""The paper's all-times guarantee (section 1.2): the median of independent copies.

The copies share one doubling tracker, which tosses no coins. A message's kind says which copy it belongs to.
Each copy misses one time in twenty. For delta = 0.01 over a horizon of a million elements, that takes 19 copies.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Protocol, Setting, SiteProtocol
from ..batch import Batch
from ..reading import Reading
from .count import DOUBLED, ROUND_SHAPES

_KINDS = 32  # for each copy
_COPY_DELTA = 0.05  # minimises copies/√delta, the total cost


@lru_cache
def copies(delta: float) -> int:
    """The fewest copies whose median misses with probability at most delta."""
    count = 1
    miss = _COPY_DELTA
    while miss > delta:
        count += 2
        wrong = range(count // 2 + 1, count + 1)
        miss = sum(math.comb(count, n) * _COPY_DELTA**n * (1 - _COPY_DELTA) ** (count - n) for n in wrong)
    return count


def median_of(protocol: Protocol) -> Protocol:
    """A protocol that runs as many copies of this one as its delta needs."""
    return Protocol(protocol.name, partial(MedianSite, protocol), partial(MedianCoordinator, protocol))


class MedianSite(SiteProtocol):
    """A site made of several copies of another. It gives every element and every broadcast to each copy."""

    shapes = ROUND_SHAPES
    stored = ("copies",)

    def __init__(self, protocol: Protocol, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.copies = [protocol.site(replace(setting, delta=_COPY_DELTA), rng) for _ in range(copies(setting.delta))]

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self._tag([copy.on_element(element, weight) for copy in self.copies])

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return self._tag([copy.on_batch(batch) for copy in self.copies])

    def on_message(self, message: Message) -> Sequence[Message]:
        return self._tag([copy.on_message(message) for copy in self.copies])

    def hand_over(self) -> Sequence[Message]:
        return self._tag([copy.hand_over() for copy in self.copies])

    @staticmethod
    def _tag(sent: Sequence[Sequence[Message]]) -> list[Message]:
        """Mark each copy's messages as its own. The first copy speaks for the tracker that they share."""
        return [
            (index * _KINDS + message[0], *message[1:])
            for index, messages in enumerate(sent)
            for message in messages
            if not index or message[0] != DOUBLED
        ]


class MedianCoordinator(CoordinatorProtocol):
    """A coordinator made of several copies of another.

    It gives each message to the copy that it belongs to, and offers a reading for each.
    """

    stored = ("copies",)

    def __init__(self, protocol: Protocol, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        each = replace(setting, delta=_COPY_DELTA)
        self.copies: list[CoordinatorProtocol] = [protocol.coordinator(each, rng) for _ in range(copies(setting.delta))]

    def check(self, site: int, messages: Sequence[Message]) -> None:
        split: list[list[Message]] = [[] for _ in self.copies]
        for message in messages:
            index, kind = divmod(message[0], _KINDS)
            if index >= len(split) or (index and kind == DOUBLED):
                raise ValueError(f"there is no message of kind {message[0]}")
            for own in split if kind == DOUBLED else [split[index]]:
                own.append((kind, *message[1:]))
        for copy, own in zip(self.copies, split, strict=True):
            copy.check(site, own)

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] == DOUBLED:
            effects = [copy.on_message(site, message) for copy in self.copies]
            return effects[0]  # they are all alike
        index, kind = divmod(int(message[0]), _KINDS)
        return self.copies[index].on_message(site, (kind, *message[1:]))

    def on_forget(self, site: int) -> None:
        for copy in self.copies:
            copy.on_forget(site)

    def reading(self) -> Reading:
        return self.copies[0].reading()

    def readings(self) -> Sequence[Reading]:
        return [copy.reading() for copy in self.copies]
