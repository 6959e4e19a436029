"""`exact` frequency: every item is forwarded."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..batch import Batch
from ..reading import Reading
from ..shared.forwarding import ITEM_SHAPES, ONCE, TIMES, add_items, forward, mass


class ForwardingSite(SiteProtocol):
    """Sends each item, or each value of a rank, as it comes."""

    stored = ()

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return ((ONCE, element) if weight == 1 else (TIMES, element, weight),)

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        return forward(batch)


class FrequencyCoordinator(CoordinatorProtocol):
    """Counts every distinct item."""

    shapes = ITEM_SHAPES
    stored = ("count", "items")
    count: int
    items: dict[Any, float]

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0
        self.items = {}

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += mass(message)
        add_items(self.items, message, 1)
        return ()

    def reading(self) -> Reading:
        return Reading(self.count, items=self.items)
