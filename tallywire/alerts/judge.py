"""One rule's state, without I/O: which queries it needs, and what their answers mean.

By the bounds, a rule is surely true, surely false, or unsure. It fires when it is surely true and
clears when it is surely false, so a value that hovers at the threshold causes no flapping.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from ..answers.estimate import Estimate
from ..answers.narrowing import check_narrowing
from ..answers.queries import check_sums, suits
from ..answers.view import AsyncView, View
from ..errors import InvalidValue
from ..metrics import Metric
from . import limits
from .rules import SHARE, Rule, bad_rule, parse_rule
from .thresholds import check_threshold, threshold_for, unit_of

State = Literal["firing", "clear", "unsure", "waiting", "lost", "connected"]

_View = TypeVar("_View", View, AsyncView)

_SIGNS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


class Alert(NamedTuple):
    """Something that has happened to a rule, or to the connection.

    state: `firing` or `clear`; `unsure` if the bounds have long lain on both sides of the threshold; `waiting` if
        the rule cannot be judged; `lost` or `connected` for the coordinator.
    rule: its text, or None for the coordinator.
    estimate: the rule's measure in the metric's unit, or None if there is none.
    message: one line for a person.
    time: when it was noticed, in Unix seconds.
    """

    state: State
    rule: str | None
    estimate: Estimate | None
    message: str
    time: float


class Judge:
    """Raises `ConfigError` for a rule that no metric could suit."""

    def __init__(self, text: str) -> None:
        self.rule = parse_rule(text)
        try:
            check_threshold(self.rule)
        except InvalidValue as mistake:
            raise bad_rule(text, mistake) from None
        self.firing = False
        self.suits_metric = False  # whether it has ever been seen to
        self.verdict: bool | None = None  # None while it is unsure, or cannot be judged
        self._unsure_since: float | None = None
        self._told_unsure = False
        self._is_waiting = False

    @property
    def is_timed(self) -> bool:
        """Whether time alone may give it something to say."""
        return self.rule.measure == "rate" or (self._unsure_since is not None and not self._told_unsure)

    def questions(self, metric: Metric) -> list[tuple[str, Any]]:
        """Queries and their arguments. Raises `InvalidValue` if the rule does not suit the metric."""
        rule = self.rule
        query = "frequency" if rule.measure == SHARE else rule.measure
        if not suits(metric, query):
            raise InvalidValue(f"{metric.name!r} is a {metric.kind} metric, which has no {rule.measure}")
        if query in ("sum", "mean"):
            check_sums(metric)
        check_narrowing(metric, rule.narrowing)
        threshold_for(rule, metric)
        self.suits_metric = True
        asked = [(query, argument) for argument in rule.arguments]
        # Reports may come between two queries, so the count is taken on both sides of the frequency.
        return [("count", None), *asked, ("count", None)] if rule.measure == SHARE else asked

    def judged(self, metric: Metric, answers: Sequence[Estimate | None], now: float) -> list[Alert]:
        """Take the answers to `questions`."""
        rule = self.rule
        estimate = _share(answers) if rule.measure == SHARE else _total(answers)
        self._is_waiting = False
        self.verdict = _verdict(rule, estimate, threshold_for(rule, metric))
        state = self._next_state(now)
        if state is None:
            return []
        return [Alert(state, rule.text, estimate, f"{rule.text}: {_worded(estimate, unit_of(rule, metric))}", now)]

    def waits(self, reason: str, now: float) -> list[Alert]:
        """It cannot be judged for now. Whether it is firing stays as it is."""
        self.verdict = self._unsure_since = None
        said, self._is_waiting = self._is_waiting, True
        return [] if said else [Alert("waiting", self.rule.text, None, f"{self.rule.text}: {reason}", now)]

    def _next_state(self, now: float) -> State | None:
        if self.verdict is None:
            if self._unsure_since is None:
                self._unsure_since = now
            if self._told_unsure or now - self._unsure_since < limits.UNSURE_SECONDS:
                return None
            self._told_unsure = True
            return "unsure"
        self._unsure_since = None
        if self.verdict == self.firing:
            return None
        self.firing = self.verdict
        self._told_unsure = False
        return "firing" if self.firing else "clear"


def narrowed(view: _View, rule: Rule) -> _View:
    narrowing = rule.narrowing
    if narrowing.where:
        view = view.where(**dict(narrowing.where))
    if narrowing.site is not None:
        view = view.site(narrowing.site)
    return view if narrowing.last is None else view.last(narrowing.last)


def _verdict(rule: Rule, estimate: Estimate | None, threshold: float) -> bool | None:
    """Without elements there is no percentile, mean or share, so no rule about one is true."""
    if estimate is None:
        return False
    at_low, at_high = (_SIGNS[rule.sign](bound, threshold) for bound in (estimate.low, estimate.high))
    return bool(at_low) if at_low == at_high else None


def _total(answers: Sequence[Estimate | None]) -> Estimate | None:
    known = [answer for answer in answers if answer is not None]
    if len(known) <= 1:
        return known[0] if known else None
    return _noted(Estimate(*map(sum, zip(*known, strict=True))), known[0])


def _share(answers: Sequence[Estimate | None]) -> Estimate | None:
    before, after, part = answers[0], answers[-1], _total(answers[1:-1])
    assert before is not None and after is not None and part is not None
    fewest, most = min(before.low, after.low), max(before.high, after.high)
    if not most:
        return None
    low = min(part.low / most, 1.0)
    high = min(part.high / max(fewest, 1), 1.0)
    value = min(max(part.value / after.value, low), high) if after.value else math.nan
    return _noted(Estimate(value, low, high), part)


def _noted(estimate: Estimate, like: Estimate) -> Estimate:
    vars(estimate).update(vars(like))
    return estimate


def _worded(estimate: Estimate | None, unit: str) -> str:
    if estimate is None:
        return "there are no elements"
    value, low, high = (f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.4g}" for number in estimate)
    suffix = unit if unit.startswith("/") else f" {unit}".rstrip()
    words = "unknown" if math.isnan(estimate.value) else value + suffix
    if low != high:
        words += f", from {low} to {high}"
    if estimate.missing:
        words += f"; up to {estimate.missing:,} elements were dropped or are in the overflow"
    if estimate.disconnected:
        words += f"; disconnected: {', '.join(estimate.disconnected)}"
    return words
