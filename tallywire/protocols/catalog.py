"""The built-in protocols without a sliding window, by kind of metric and method."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from .base import Protocol
from .deterministic import count as deterministic_count
from .deterministic import frequency as deterministic_frequency
from .deterministic import rank as deterministic_rank
from .dithered import count as dithered_count
from .dithered import frequency as dithered_frequency
from .dithered import rank as dithered_rank
from .dithered import rank_coordinator as dithered_rank_coordinator
from .exact import count as exact_count
from .exact import frequency as exact_frequency
from .exact import rank as exact_rank
from .randomized import count as randomized_count
from .randomized import frequency as randomized_frequency
from .randomized import rank as randomized_rank
from .sampling import count as sampling_count
from .sampling import frequency as sampling_frequency
from .sampling import rank as sampling_rank
from .shared.median import median_of

METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact")

_Maker = Callable[..., Any]

_HALVES: Mapping[str, Mapping[str, tuple[_Maker, _Maker]]] = {
    "count": {
        "dithered": (dithered_count.CountSite, dithered_count.CountCoordinator),
        "randomized": (randomized_count.CountSite, randomized_count.CountCoordinator),
        "deterministic": (deterministic_count.CountSite, deterministic_count.CountCoordinator),
        "sampling": (sampling_count.CountSite, sampling_count.CountCoordinator),
        "exact": (exact_count.CountSite, exact_count.CountCoordinator),
    },
    "frequency": {
        "dithered": (dithered_frequency.FrequencySite, dithered_frequency.FrequencyCoordinator),
        "randomized": (randomized_frequency.FrequencySite, randomized_frequency.FrequencyCoordinator),
        "deterministic": (deterministic_frequency.FrequencySite, deterministic_frequency.FrequencyCoordinator),
        "sampling": (sampling_frequency.FrequencySite, sampling_frequency.FrequencyCoordinator),
        "exact": (exact_frequency.ForwardingSite, exact_frequency.FrequencyCoordinator),
    },
    "rank": {
        "dithered": (dithered_rank.RankSite, dithered_rank_coordinator.RankCoordinator),
        "randomized": (randomized_rank.RankSite, randomized_rank.RankCoordinator),
        "deterministic": (deterministic_rank.RankSite, deterministic_rank.RankCoordinator),
        "sampling": (sampling_rank.RankSite, sampling_rank.RankCoordinator),
        "exact": (exact_frequency.ForwardingSite, exact_rank.RankCoordinator),
    },
}


@cache
def built_in(method: str, kind: str, *, all_times: bool) -> Protocol:
    """The protocol of one of `METHODS` for a count, a frequency or a rank.

    A promise for `all_times` takes copies of `randomized`. The other methods have exponential tails
    or none, so for them a smaller delta is enough.
    """
    protocol = Protocol(method, *_HALVES[kind][method])
    return median_of(protocol) if all_times and method == "randomized" else protocol
