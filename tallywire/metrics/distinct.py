"""The kind `distinct`. Its elements are items, as for a frequency."""

from dataclasses import dataclass, replace

from ..errors import ConfigError
from ..estimates.union import Union
from ..protocols import hyperloglog
from ..protocols.base import Protocol
from .base import Metric, delta_at_one_time
from .frequency import Frequency
from .kind import paned_methods


@dataclass(frozen=True)
class Distinct(Metric):
    """How many different items there were. It adds `distinct()`. `Metric` describes the options, but here:

    eps: the error, as a share of the number of different items.
    method: `hyperloglog`, or `exact`, which forwards every item. Any other built-in method means `hyperloglog`.
    """

    kind = "distinct"
    traits = replace(
        Frequency.traits,
        paned=paned_methods("frequency", ["exact"]),
        sliding={"hyperloglog": hyperloglog.PROTOCOL},
        default_method="hyperloglog",
        synonyms=("dithered", "mirror", "randomized", "deterministic", "sampling"),
        subjects=frozenset({"different items"}),
        reported=("distinct",),
        combine=Union,
    )

    eps: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.method, Protocol):
            raise ConfigError(f"{self.name!r} is a distinct count, which takes the method hyperloglog or exact")
        panes = self.panes if self.over else 1
        if self.method != "exact" and not hyperloglog.fits(self.eps, delta_at_one_time(self), panes):
            raise ConfigError(
                f"the distinct count {self.name!r} would need too many registers at eps={self.eps:g};"
                " give it a larger eps, fewer panes, or the method exact"
            )
