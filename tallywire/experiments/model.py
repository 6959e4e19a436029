"""A sweep is a list of cases. A case is run as several trials, whose outcomes are summed up in one row."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..core.metrics import Metric
from ..core.wire import Traffic
from ..protocols import Protocol
from .methods import resolve
from .playback import DataFile
from .problems import PROBLEMS
from .window import Window

#: The fields of a row that say how its stream was made and tracked.
SETTINGS = ("arrivals", "elements", "sites", "eps", "delta", "horizon", "n", "over", "rate")


@dataclass(frozen=True, kw_only=True)
class Case:
    """One combination of a sweep's settings. `skipped` counts the rows of its file that cannot be used."""

    problem: str
    method: str | Protocol
    arrivals: str
    elements: str
    sites: int
    eps: float
    delta: float
    n: int
    horizon: int | None
    window: Window | None
    tail: float
    precision: float
    checks: int
    one_at_a_time: bool
    file: DataFile | None
    skipped: int

    @property
    def by_weight(self) -> bool:
        """Whether a site is only told how many elements it got."""
        return PROBLEMS[self.problem].column is None and not self.one_at_a_time

    def size_after(self, elements: int) -> int:
        """How many of the first so many elements the answers are about."""
        return self.window.size_after(elements) if self.window else elements

    def metric(self) -> Metric:
        return PROBLEMS[self.problem].metric(
            "experiment",
            self.eps,
            self.delta,
            resolve(self.method),
            horizon=self.horizon,
            over=self.window.seconds if self.window else None,
            tail=self.tail,
            precision=self.precision,
        )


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


class Score(NamedTuple):
    """How well one query was answered. `error` and `width` are shares of the elements that it was about."""

    error: float
    missed: bool
    covered: bool
    width: float


class TrialResult(NamedTuple):
    """What one trial cost, the score of every query, and the first query of each check."""

    traffic: Traffic
    space: int
    scores: list[Score]
    trace: list[Check]


@dataclass(frozen=True)
class Row:
    """What one combination of settings cost, and how well it answered.

    messages, words, bytes: the traffic of a trial, averaged.
    space: the most words of state that any site was seen to hold.
    error: the largest error of any query, as a share of the elements so far.
    miss_rate: the share of queries whose error was above eps, apart from `mirror`'s rounding of values.
    coverage: the share of queries whose bounds held the truth.
    width: the mean distance between the bounds, as a share of the elements so far.
    skipped: rows of a file that were unreadable or lacked a site or a value.
    trace: `(n, truth, value, low, high)` for one query at each check of the first trial.
    over, rate: the sliding window in seconds, and the elements a second. Shares are then of the window's elements.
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
    over: float | None = None
    rate: float | None = None
