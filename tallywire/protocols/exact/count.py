"""`exact` count: every arrival is reported."""

from collections.abc import Sequence

import numpy as np

from ..base import CoordinatorProtocol, Effects, Message, Setting, SiteProtocol
from ..reading import Reading
from ..shapes import Shape, positives

ADD = 0  # (ADD, how many)


class CountSite(SiteProtocol):
    """Reports each weight as it comes."""

    stored = ()

    def on_element(self, element: None, weight: int) -> Sequence[Message]:
        return ((ADD, weight),)


class CountCoordinator(CoordinatorProtocol):
    """Adds up the reports."""

    shapes = {ADD: Shape((positives,))}
    stored = ("count",)
    count: int

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.count = 0

    def on_message(self, site: int, message: Message) -> Effects:
        self.count += message[1]
        return ()

    def reading(self) -> Reading:
        return Reading(self.count)
