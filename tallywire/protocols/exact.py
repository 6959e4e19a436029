"""`exact`: forward everything."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from .batch import Batch
from .forwarding import ITEM_SHAPES, ONCE, TIMES, VALUE_SHAPES, add_items, forward, mass
from .points import Points
from .reading import Reading
from .shapes import Shape, positives

ADD = 0


class CountSite(SiteProtocol):
    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        return ((ADD, weight),)


class ForwardingSite(SiteProtocol):
    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return ((ONCE, element) if weight == 1 else (TIMES, element, weight),)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return forward(batch)


class CountCoordinator(CoordinatorProtocol):
    shapes = {ADD: Shape((positives,))}

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += message[1]
        return ()

    def reading(self) -> Reading:
        return Reading(self.count)


class FrequencyCoordinator(CoordinatorProtocol):
    shapes = ITEM_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0
        self.items: dict[Any, float] = {}

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += mass(message)
        add_items(self.items, message, 1)
        return ()

    def reading(self) -> Reading:
        return Reading(self.count, items=self.items)


class RankCoordinator(CoordinatorProtocol):
    shapes = VALUE_SHAPES

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.points = Points()

    def on_message(self, site: int, message: Message) -> Effects:
        self.points.take(message)
        return ()

    def reading(self) -> Reading:
        values, weights = self.points.joined()
        return Reading(self.points.total, values=values, weights=weights)
