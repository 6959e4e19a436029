"""`sampling` rank: the sample of a frequency, read as weighted values."""

from collections.abc import Sequence

import numpy as np

from ..base import Effects, Message, Setting
from ..batch import Batch
from ..dithered.count import COUNT_SHAPES
from ..reading import Reading
from ..shared.extent import EDGE, RANK_SHAPES, Extent, stretched
from ..shared.forwarding import forwarded
from .frequency import FrequencyCoordinator, FrequencySite
from .levels import LEVEL_SHAPES


class RankSite(FrequencySite):
    """Also promises a range for the values that it does not send."""

    stored = (*FrequencySite.stored, "extent")

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.extent = Extent()

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        out = super().on_batch(batch)
        return [*out, *self.extent.cover(batch, forwarded=not self.level)]


class RankCoordinator(FrequencyCoordinator):
    """Also keeps the range of all values."""

    shapes = {**LEVEL_SHAPES, **RANK_SHAPES, **COUNT_SHAPES}
    stored = (*FrequencyCoordinator.stored, "extent")
    extent: list[float]  # the lowest and the highest edge, if any

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self.extent = []

    def on_message(self, site: int, message: Message) -> Effects:
        if message[0] == EDGE:
            self.extent = stretched(self.extent, message[1])
            return ()
        if self._is_forwarded(site, message):  # thinning may later remove the extremes
            self.extent = stretched(self.extent, *(value for value, _ in forwarded(message)))
        return super().on_message(site, message)

    def reading(self) -> Reading:
        shares = super().reading()
        return Reading(
            shares.count,
            shares.count_error,
            values=list(shares.items),
            weights=list(shares.items.values()),
            error=shares.error,
            extent=self.extent,
        )
