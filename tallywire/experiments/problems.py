"""One table of the problems that an experiment can pose. Nothing else in this package switches on them."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from ..core.metrics import Count, Frequency, Metric, Rank
from .elements import ITEMS, VALUES, MakeElements
from .truth import CountTruth, FrequencyTruth, RankTruth, Spelling, Truth


class TrackingProblem(NamedTuple):
    """What tells one problem from another.

    setting: the setting of a sweep that chooses among `generators`. The first of those is the default.
    column: how a file's value column is read. None for a problem whose elements have no content.
    traced: what the first query of each check asks for.
    """

    metric: type[Metric]
    truth: Callable[[Spelling], Truth]
    setting: str | None
    generators: Mapping[str, MakeElements]
    column: Literal["text", "number"] | None
    traced: str


PROBLEMS = {
    "count": TrackingProblem(Count, CountTruth, None, {}, None, "count"),
    "frequency": TrackingProblem(Frequency, FrequencyTruth, "items", ITEMS, "text", "frequency of the top item"),
    "rank": TrackingProblem(Rank, RankTruth, "values", VALUES, "number", "rank of the median"),
}
