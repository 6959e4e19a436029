"""What a way costs, and how its percentiles compare with the true ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..harness import Floats
from ..workloads import INCIDENT_SECONDS, Ints, Workload

SHARES = (0.5, 0.99, 0.999)
P99 = SHARES.index(0.99)
TICK = 0.25  # seconds; every probe falls on a multiple

_PROBE_SECONDS = 7.25  # so that probes meet every phase of a timer and of a pane
_CALM_SECONDS = 15  # watched before the incident
_WATCHED_SECONDS = INCIDENT_SECONDS + 60  # after it begins, since the slowest timer needs a minute more to see it all
_RISES = (1.05, 1.1, 1.15, 1.2, 1.25)  # of p99, as alerts might be set
_EXACT = 0.0005  # the relative error of the values that stand for the truth
_SMALLEST = 1e-9  # a value nearer to zero counts as zero
_SEGMENT_BYTES = 1448  # the payload of one TCP segment on Ethernet
_HEADER_BYTES = 52  # IPv4, and TCP with timestamps


@dataclass
class Cost:
    """Of the measured part of a run, in both directions."""

    up: float = 0
    down: float = 0
    frames: float = 0
    segments: float = 0

    @property
    def bytes(self) -> float:
        return self.up + self.down

    @property
    def with_headers(self) -> float:
        """Each segment has its headers, and a bare TCP acknowledgement comes back for it."""
        return self.bytes + 2 * _HEADER_BYTES * self.segments

    def write(self, size: int, frames: int = 1, *, down: bool = False) -> None:
        """Count one write to a socket."""
        if down:
            self.down += size
        else:
            self.up += size
        self.frames += frames
        self.segments += math.ceil(size / _SEGMENT_BYTES)

    def times(self, factor: float) -> "Cost":
        return Cost(self.up * factor, self.down * factor, self.frames * factor, self.segments * factor)

    def for_all(self, workload: Workload) -> "Cost":
        """For all sites: in five minutes, or without a window in the whole run."""
        time = 300 / (workload.seconds - workload.window) if workload.window else 1
        return self.times(time * workload.sites / len(workload.played))


class Outcome(NamedTuple):
    """`quantiles` has a row for each of `probes(workload)` and a column for each of `SHARES`."""

    cost: Cost
    quantiles: Floats | None = None


def probes(workload: Workload) -> Floats:
    """When the answers are read: regularly, and at every tick of the incident."""
    return np.union1d(_regular(workload), incident_probes(workload))


def _regular(workload: Workload) -> Floats:
    """Without a window, only the second half counts, since a timer knows nothing at first."""
    return np.arange(workload.window or workload.seconds / 2, workload.seconds, _PROBE_SECONDS)


def incident_probes(workload: Workload) -> Floats:
    if workload.onset is None:
        return np.empty(0)
    return np.arange(workload.onset - _CALM_SECONDS, workload.onset + _WATCHED_SECONDS, TICK)


def bucket_of(values: Floats, precision: float) -> Ints:
    """DDSketch's logarithmic buckets, numbered in the order of their values. Zero has the number 0."""
    sizes = np.maximum(np.abs(values), _SMALLEST) / _SMALLEST
    return (np.sign(values) * np.ceil(np.log(sizes) / _log_ratio(precision))).astype(np.int64)


def value_of(buckets: Ints, precision: float) -> Floats:
    return np.sign(buckets) * _SMALLEST * np.exp(np.abs(buckets) * _log_ratio(precision)) * (1 - precision)


def _log_ratio(precision: float) -> float:
    return math.log((1 + precision) / (1 - precision))


def believed(workload: Workload, values: Sequence[Floats], known_at: Sequence[Floats]) -> Floats | None:
    """The quantiles of one who learns, for each site, these values at these times, and forgets them with their pane."""
    if not workload.complete:
        return None
    times = probes(workload)
    starts = workload.window_start(times)
    buckets = [bucket_of(own, _EXACT) for own in values]
    used = np.unique(np.concatenate([np.unique(own) for own in buckets]))
    changes = np.zeros((len(times) + 1, len(used)), np.int32)
    for events, own, known in zip(workload.played, buckets, known_at, strict=True):
        column = used.searchsorted(own)
        learnt = times.searchsorted(known)
        forgotten = np.maximum(learnt, starts.searchsorted(events.times, "right"))
        np.add.at(changes, (learnt, column), np.int32(1))
        np.add.at(changes, (forgotten, column), np.int32(-1))
    at_or_below = changes[:-1].cumsum(0, dtype=np.int32).cumsum(1, dtype=np.int32)
    places = [row.searchsorted(np.multiply(SHARES, row[-1])) for row in at_or_below]
    return value_of(used[places], _EXACT)


def truth(workload: Workload) -> Floats | None:
    return believed(workload, [it.values for it in workload.played], [it.times for it in workload.played])


def errors(workload: Workload, quantiles: Floats, true: Floats) -> Floats:
    """For each share, the mean of |answer − truth| over the larger of the two."""
    regular = np.isin(probes(workload), _regular(workload))
    larger = np.maximum(np.maximum(np.abs(quantiles), np.abs(true)), _SMALLEST)
    return (np.abs(quantiles - true) / larger)[regular].mean(0)


def lag(workload: Workload, quantiles: Floats, true: Floats) -> float:
    """How long after the true p99 the answer has risen by 5, 10, 15, 20 and 25%, in seconds on average."""
    watched = np.isin(probes(workload), incident_probes(workload))
    levels = true[watched][0, P99] * np.array(_RISES)
    seen, happened = (series[watched, P99, None] > levels for series in (quantiles, true))
    if not (seen.any(0).all() and happened.any(0).all()):
        return math.nan
    return float((seen.argmax(0) - happened.argmax(0)).mean() * TICK)
