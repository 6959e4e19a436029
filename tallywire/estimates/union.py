"""The number of different items in some readings. Their sets of items are merged, since they may overlap."""

from ..protocols.hyperloglog import DistinctReading
from ..protocols.hyperloglog.estimator import estimate
from ..protocols.hyperloglog.hashing import hashed
from ..protocols.hyperloglog.sketch import merged, sparse
from .cached import cached_property
from .combined import Bounds, Combined


class Union(Combined):
    """Readings by `hyperloglog`, of any eps, and by `exact`, which list their items."""

    def distinct(self) -> Bounds:
        """Each missing element may be a further item."""
        value, low, high = self._known
        return value, low, high + self.missing

    def wide(self, *, counting: bool) -> bool:
        """Whether the bounds of the count, or else those of `distinct`, are wider than eps asks."""
        if counting:
            return super().wide(counting=True)
        value, low, high = self.distinct()
        return high - low > 2 * (self._eps * value + 1)  # the bounds are whole numbers

    @cached_property
    def _known(self) -> Bounds:
        sketched = [reading for reading in self._readings if isinstance(reading, DistinctReading)]
        listed = list({item for reading in self._readings for item in reading.items})
        if not sketched:
            return len(listed), len(listed), len(listed)
        sketches = [reading.sketch for reading in sketched]
        if listed:
            sketches.append(sparse([hashed(listed)]))
        return estimate(merged(sketches), min(reading.delta for reading in sketched))
