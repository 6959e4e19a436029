"""A sweep is a list of cases. A case is run as several trials, whose outcomes are summed up in one row."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..metrics import KINDS, Metric
from ..protocols import Protocol
from .methods import resolve
from .recording import Recording


@dataclass(frozen=True)
class Case:
    problem: str
    method: str | Protocol
    arrivals: str
    elements: str
    sites: int
    eps: float
    delta: float
    horizon: int | None
    n: int
    checks: int
    one_at_a_time: bool
    recording: Recording | None = None
    skipped: int = 0

    def metric(self) -> Metric:
        return KINDS[self.problem]("m", self.eps, self.delta, resolve(self.method), horizon=self.horizon)


class Trial(NamedTuple):
    """All that a run depends on. It can be pickled, and gives the same outcome anywhere."""

    case: Case
    seed: int


class Check(NamedTuple):
    """One query after n elements."""

    n: int
    truth: int
    value: float
    low: float
    high: float


class Outcome(NamedTuple):
    messages: int
    words: int
    bytes: int
    space: int
    checks: list[list[Check]]  # by time, then by query


@dataclass(frozen=True)
class Row:
    """What one combination of settings cost, and how well it answered.

    messages, words, bytes: the traffic of a trial, averaged.
    space: the most words of state that any site was seen to hold.
    error: the largest error of any query, as a share of the elements so far.
    miss_rate: the share of queries whose error was above eps.
    coverage: the share of queries whose bounds held the truth.
    width: the mean distance between the bounds, as a share of the elements so far.
    skipped: rows of a file that were unreadable or lacked a site or a value.
    trace: `(n, truth, value, low, high)` for one query at each check of the first trial.
    """

    problem: str
    method: str
    arrivals: str
    elements: str
    sites: int
    eps: float
    delta: float
    horizon: int | None
    n: int
    trials: int
    seed: int
    messages: float
    words: float
    bytes: float
    space: int
    error: float
    miss_rate: float
    coverage: float
    width: float
    skipped: int
    trace: tuple[Check, ...] = field(repr=False)
