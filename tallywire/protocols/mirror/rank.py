"""`mirror` for a rank, at the coordinator: from beliefs to bounds on the number of elements above each threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ... import limits
from ..batch import Floats, Ints
from ..reading import Error, Reading
from ..replicated import ReplicatedSetting
from .rank_belief import RankBelief
from .replica import MirrorReplica, Scope, counted

_SHARE_ERROR = 1 + 1e-9  # the site's check and the bounds here round differently
_UNKNOWN_SUM = (0.0, -math.inf, math.inf)


class RankDigest(NamedTuple):
    """What is known of one run of some streams."""

    elements: int
    radius: int  # of the count
    fewest: int  # the elements that the sites have told of
    slack: int  # the radius of the number above or below any threshold
    keys: Ints  # no element is below the first
    above: Floats  # three rows: the believed number at or above each key, and its lower and upper bounds
    sum: tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class TailReading(Reading):
    """A reading whose error shrinks in the upper tail. It has no `values`: `estimates.tails` answers from `digest`.

    Its `unseen` elements may lie anywhere.
    """

    digest: RankDigest
    tail: float
    precision: float


class RankReplica(MirrorReplica[RankBelief, RankDigest]):
    """The believed histogram and sum of each pane."""

    stored: ClassVar[tuple[str, ...]] = (*MirrorReplica.stored, "counted_sum")
    digests: dict[int, RankDigest] | None

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.counted_sum = 0.0  # the part of the site's lifetime sum that is in no further total

    def _new_belief(self) -> RankBelief:
        return RankBelief(self.setting)

    def _first_sum(self, rows: int) -> float:
        sums = self.belief.sums
        self.counted_sum = sums.expired + sum(sums.told)
        return sum(sums.told[:rows])

    def _further_sum(self) -> float:
        sums = self.belief.sums
        lifetime = sums.expired + sum(sums.told)
        gain = lifetime - self.counted_sum
        if gain < 0 <= self.belief.floors[-1]:
            return 0.0  # only the rounding has changed, and a counter must not fall
        self.counted_sum = lifetime
        return gain if math.isfinite(gain) else 0.0

    @classmethod
    def _digest(cls, scope: Scope[RankBelief, RankDigest]) -> RankDigest:
        return added([_digest_of_runs(scope), *scope.digests] if scope.runs else scope.digests)

    @classmethod
    def _reading(cls, scope: Scope[RankBelief, RankDigest]) -> Reading:
        digest = cls._digest(scope)
        if digest.elements > limits.MIRROR_EXACT_COUNT:
            digest = _padded(digest)
        return TailReading(
            digest.elements,
            Error.certain(digest.radius + scope.unseen),
            error=Error.certain(digest.slack),
            unseen=scope.unseen,
            sum=digest.sum if not scope.unseen else (digest.sum[0], -math.inf, math.inf),
            digest=digest,
            tail=scope.setting.tail,
            precision=scope.setting.precision,
        )


def added(digests: Sequence[RankDigest]) -> RankDigest:
    """The digest of several together. They must have the same precision."""
    if len(digests) == 1:
        return digests[0]
    keys = np.concatenate([np.zeros(0, np.int64), *(digest.keys for digest in digests)])
    above = np.concatenate([np.zeros((3, 0)), *(digest.above for digest in digests)], axis=1)
    ends = np.array([len(digest.keys) for digest in digests if len(digest.keys)], np.int64).cumsum()
    return RankDigest(
        sum(digest.elements for digest in digests),
        sum(digest.radius for digest in digests),
        sum(digest.fewest for digest in digests),
        sum(digest.slack for digest in digests),
        *_merged(keys, above, ends),
        _added_sums([digest.sum for digest in digests]),
    )


class _Run(NamedTuple):
    """One run of one belief, from its floor up."""

    floor: int
    keys: Ints
    above: Floats
    basis: Floats  # the same for the run whose tails set the tolerance
    own_basis: bool
    slack: int
    believed: int
    fewest: int
    most: int


def _run(belief: RankBelief, row: int) -> _Run:
    runs = belief.runs.settled()
    basis = belief.basis
    floor = belief.floors[max(row - basis, 0)]
    start = 0 if floor == belief.floors[-1] else runs.keys.searchsorted(floor, "right") - 1
    told = sum(belief.counts[: row + 1])
    return _Run(
        floor,
        runs.keys[start:],
        runs.above[row, start:],
        runs.above[max(row, basis), start:],
        row >= basis,
        belief.slack + belief.bonus(row),
        told + belief.lead,
        told,
        told + belief.room,
    )


def _digest_of_runs(scope: Scope[RankBelief, RankDigest]) -> RankDigest:
    runs = [_run(belief, row) for belief, row in scope.runs]
    return RankDigest(
        *counted(scope._replace(digests=[])),
        sum(run.fewest for run in runs),
        sum(run.slack for run in runs),
        *_bounded_tails(runs, scope.setting.tail),
        _added_sums([belief.sum_of(row) for belief, row in scope.runs]),
    )


def _bounded_tails(runs: list[_Run], tail: float) -> tuple[Ints, Floats]:
    """The runs lie end to end in the same arrays, so that the calls of numpy do not grow with their number."""
    # The site's tolerance is a share of the true tail of the basis, which is at most the believed one / (1 − tail).
    # A run that is its own basis has a smaller true tail when the belief is too large, and an element at its floor.
    over = _SHARE_ERROR * tail / (1 - tail)
    under = _SHARE_ERROR * tail / (1 + tail)
    facts = [(run.slack, under if run.own_basis else over, max(run.believed - run.own_basis, 0)) for run in runs]
    sizes = np.array([len(run.keys) for run in runs])
    slacks, unders, above_floor = np.array(facts, float).T.repeat(sizes, axis=1)
    believed = np.concatenate([run.above for run in runs])
    basis = np.concatenate([run.basis for run in runs])
    above = np.empty((3, len(believed)))
    np.minimum(believed, above_floor, out=above[0])
    np.maximum(believed - np.floor(np.minimum(basis * unders, slacks)), 0, out=above[1])
    np.add(believed, np.floor(np.minimum(basis * over, slacks)), out=above[2])
    ends = sizes.cumsum()
    starts = ends - sizes
    above[:, starts] = np.array([(run.believed, run.fewest, run.most) for run in runs], float).T
    keys = np.concatenate([run.keys for run in runs])
    keys[starts] = [run.floor for run in runs]
    return (keys, above) if len(runs) == 1 else _merged(keys, above, ends)


def _merged(keys: Ints, above: Floats, ends: Ints) -> tuple[Ints, Floats]:
    """Add up tails that lie end to end."""
    if not len(keys):
        return keys, above
    counts = above.copy()
    counts[:, :-1] -= above[:, 1:]
    counts[:, ends - 1] = above[:, ends - 1]
    lowest = keys.min()
    places = keys - lowest
    if places.max() < 16 * len(keys):
        present = np.bincount(places) > 0
        distinct = present.nonzero()[0] + lowest
        places = (present.cumsum() - 1).take(places)
    else:
        distinct, places = np.unique(keys, return_inverse=True)
    totals = np.array([np.bincount(places, row) for row in counts])
    return distinct, totals[:, ::-1].cumsum(axis=1)[:, ::-1]


def _added_sums(sums: Sequence[tuple[float, float, float]]) -> tuple[float, float, float]:
    value, low, high = map(sum, zip((0.0, 0.0, 0.0), *sums, strict=True))
    if math.isfinite(value) and low < math.inf and high > -math.inf:
        return value, low, high
    return _UNKNOWN_SUM


def _padded(digest: RankDigest) -> RankDigest:
    padding = np.floor(digest.above[2] * limits.MIRROR_ROUNDING)
    above = digest.above + np.array([[0], [-1], [1]]) * padding
    return digest._replace(above=above, slack=digest.slack + int(digest.elements * limits.MIRROR_ROUNDING))
