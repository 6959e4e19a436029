"""The built-in protocols, by method and kind of metric."""

from . import (
    deterministic_count,
    deterministic_frequency,
    deterministic_rank,
    dithered_count,
    dithered_frequency,
    dithered_rank,
    exact,
    randomized_count,
    randomized_frequency,
    randomized_rank,
    sampling,
)
from .base import Protocol
from .median import median_of

METHODS = ("dithered", "randomized", "deterministic", "sampling", "exact")

_COUNTS = (dithered_count, randomized_count, deterministic_count, sampling)
_FREQUENCIES = (dithered_frequency, randomized_frequency, deterministic_frequency, sampling)
_RANKS = (dithered_rank, randomized_rank, deterministic_rank, sampling)

_PROTOCOLS = {
    ("exact", "count"): Protocol("exact", exact.CountSite, exact.CountCoordinator),
    ("exact", "frequency"): Protocol("exact", exact.ForwardingSite, exact.FrequencyCoordinator),
    ("exact", "rank"): Protocol("exact", exact.ForwardingSite, exact.RankCoordinator),
}
for _method, _count, _frequency, _rank in zip(METHODS, _COUNTS, _FREQUENCIES, _RANKS, strict=False):
    _PROTOCOLS[_method, "count"] = Protocol(_method, _count.CountSite, _count.CountCoordinator)
    _PROTOCOLS[_method, "frequency"] = Protocol(_method, _frequency.FrequencySite, _frequency.FrequencyCoordinator)
    _PROTOCOLS[_method, "rank"] = Protocol(_method, _rank.RankSite, _rank.RankCoordinator)


def built_in(method: str, kind: str, *, all_times: bool) -> Protocol:
    """The other methods have exponential tails or none, so for them a smaller delta is all that a horizon takes."""
    protocol = _PROTOCOLS[method, kind]
    return median_of(protocol) if all_times and method == "randomized" else protocol
