"""Judging one rule, again and again.

By the bounds of its answer, a rule is surely true, surely false, or unsure. It fires when it is surely true and clears
when it is surely false, so a value that hovers at the threshold causes no flapping.

The code awaits its queries, and takes synchronous views too. With those it never has to pause.
"""

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from .. import limits
from ..core.answers.queries import Estimate, Items, as_share, noted
from ..core.answers.view import AsyncView, View
from ..core.matchers import Matcher, unknown_value
from .rules import TOP, Measure, divisor_scale, parse_rule, threshold_for, unit_of

State = Literal["firing", "clear", "unsure", "waiting", "lost", "connected"]

_View = View | AsyncView

_SIGNS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_GROWING = ("count", "sum", "frequency", "rank", "distinct", TOP)  # as a pane fills
_THIN = 1 / 3  # of the elements, when the pane before is added: so the open pane has less than half as many as that
_STATUSES = [str(status) for status in range(100, 600)]


class Alert(NamedTuple):
    """An alert is something that has happened to a rule, or to the connection.

    state: `firing` or `clear`; `unsure` if the bounds have long lain on both sides of the threshold; `waiting` if
        the rule cannot be judged, or names an unknown label; `lost` or `connected` for the coordinator.
    rule: its text, or None for the coordinator.
    estimate: the rule's measure in the metric's unit, or its ratio, or None if there is none.
    message: one line for a person.
    time: when it was noticed, in Unix seconds.
    """

    state: State
    rule: str | None
    estimate: Estimate | None
    message: str
    time: float


class _Finding(NamedTuple):
    """The answer to a rule's question."""

    estimate: Estimate | None
    remark: str = ""  # which item it is about


class RuleMonitor:
    """A rule monitor keeps whether one rule is firing, and what has been said about it.

    The constructor raises `ConfigError` for a rule that no metric could suit.
    """

    def __init__(self, text: str) -> None:
        self.rule = parse_rule(text)
        self.metrics = {measure.metric for measure in self.rule.measures}
        self.firing = False
        self.suits_metrics = False  # whether it has ever been seen to
        self.verdict: bool | None = None  # None while it is unsure, or cannot be judged
        self._true_since: float | None = None  # while it waits for its duration to pass
        self._unsure_since: float | None = None
        self._told_unsure = False
        self._is_waiting = False
        self._unchecked = {(it.metric, matcher): None for it in self.rule.measures for matcher in it.scope.where}

    @property
    def is_timed(self) -> bool:
        """Whether time alone may give it something to say."""
        is_unsure = self._unsure_since is not None and not self._told_unsure
        return is_unsure or self._true_since is not None or any(it.query == "rate" for it in self.rule.measures)

    async def judge(self, view_of: Callable[[str], _View], now: float) -> list[Alert]:
        """Raises `UnknownMetric`, or `InvalidValue` if the rule does not suit its metrics."""
        rule = self.rule
        views = [view_of(measure.metric) for measure in rule.measures]
        for measure, view in zip(rule.measures, views, strict=True):
            measure.check(view.metric)
        threshold_for(rule, [view.metric for view in views])
        self.suits_metrics = True
        finding = await self._find(views)
        verdict = self._verdict(views, finding)
        if verdict != self.firing:
            verdict = await self._despite_a_new_pane(views, verdict)
        notes = await self._unknown_labels(view_of)
        self.verdict, self._is_waiting = verdict, False
        alerts = [Alert("waiting", rule.text, None, f"{rule.text}: {note}", now) for note in notes]
        if (state := self._next_state(now)) is not None:
            words = _worded(finding.estimate, unit_of(rule, views[0].metric), is_ratio=len(views) == 2)
            alerts.append(Alert(state, rule.text, finding.estimate, f"{rule.text}: {finding.remark}{words}", now))
        return alerts

    def pause(self) -> None:
        """It cannot be judged for now. Whether it is firing stays as it is."""
        self.verdict = self._unsure_since = self._true_since = None

    def waits(self, reason: str, now: float) -> list[Alert]:
        self.pause()
        said, self._is_waiting = self._is_waiting, True
        return [] if said else [Alert("waiting", self.rule.text, None, f"{self.rule.text}: {reason}", now)]

    async def _find(self, views: Sequence[_View], more_panes: int = 0) -> _Finding:
        measures = self.rule.measures
        if len(measures) == 1:
            return await _measured(views[0], measures[0], more_panes)
        # Reports may come between two queries, so the divisor is taken on both sides of the dividend.
        (before, _), (dividend, remark), (after, _) = [
            await _measured(views[side], measures[side], more_panes) for side in (1, 0, 1)
        ]
        if before is None or dividend is None or after is None or after.low == after.high == 0:
            return _Finding(None)
        bounds = after.value, min(before.low, after.low), max(before.high, after.high)
        scale = divisor_scale(self.rule, [view.metric for view in views])
        divisor = noted([number * scale for number in bounds], after)
        return _Finding(as_share(dividend, divisor) if self.rule.is_share else dividend / divisor, remark)

    def _verdict(self, views: Sequence[_View], finding: _Finding) -> bool | None:
        """Without elements there is no percentile, mean or ratio, so no rule about one is true."""
        if finding.estimate is None:
            return False
        threshold = threshold_for(self.rule, [view.metric for view in views])
        at_low, at_high = (_SIGNS[self.rule.sign](bound, threshold) for bound in finding.estimate[1:])
        return bool(at_low) if at_low == at_high else None

    async def _despite_a_new_pane(self, views: Sequence[_View], verdict: bool | None) -> bool | None:
        """The newest panes have little to say when one has just opened. The pane before them must then agree."""
        measures = self.rule.measures
        short = [side for side, view in enumerate(views) if 0 < (measures[side].scope.last or 0) < view.metric.panes]
        if not short:
            return verdict
        longer = self._verdict(views, await self._find(views, more_panes=1))
        if verdict is not None and (verdict == longer or await self._is_settled(views, short[-1], verdict)):
            return verdict
        return longer if longer == self.firing else None

    async def _is_settled(self, views: Sequence[_View], side: int, verdict: bool) -> bool:
        """Whether the verdict is likely to stand as the open pane fills."""
        measure = self.rule.measures[side]
        if len(views) == 1 and measure.query in _GROWING:
            return verdict == self.rule.sign.startswith(">")
        if math.isnan((await _ask(_narrowed(views[side], measure, 0), "rate")).value):  # in a pane's first moments
            return False
        own, longer = [(await _ask(_narrowed(views[side], measure, more), "count")).value for more in (0, 1)]
        return bool(own >= (min(_THIN * longer, limits.ALERT_FEW_ELEMENTS) if verdict else _THIN * longer))

    async def _unknown_labels(self, view_of: Callable[[str], _View]) -> list[str]:
        """Each matcher is looked at once, as soon as its metric has elements. The rule is judged all the same."""
        notes = []
        for metric, matcher in list(self._unchecked):
            view = view_of(metric)
            known = await _ask(view, "values", matcher.name)
            if known or (await _ask(view, "count")).high:
                del self._unchecked[metric, matcher]
                notes += _doubts(matcher._replace(sign="=~" if matcher.is_pattern else "="), known)
        return notes

    def _next_state(self, now: float) -> State | None:
        if self.verdict is None:
            if self._unsure_since is None:
                self._unsure_since = now
            if self._told_unsure or now - self._unsure_since < limits.ALERT_UNSURE_SECONDS:
                return None
            self._told_unsure = True
            return "unsure"
        self._unsure_since = None
        if self.verdict and not self.firing:
            self._true_since = now if self._true_since is None else self._true_since
            if now - self._true_since < self.rule.lasting:
                return None
        self._true_since = None
        if self.verdict == self.firing:
            return None
        self.firing = self.verdict
        self._told_unsure = False
        return "firing" if self.firing else "clear"


async def _ask(view: _View, query: str, argument: Any = None) -> Any:
    answer = view.ask(query, argument)
    return await answer if inspect.isawaitable(answer) else answer


def _narrowed(view: _View, measure: Measure, more_panes: int) -> _View:
    scope = measure.scope
    view = view.where(*scope.where) if scope.where else view
    view = view if scope.site is None else view.site(scope.site)
    return view if scope.last is None else view.last(min(scope.last + more_panes, view.metric.panes))


async def _measured(view: _View, measure: Measure, more_panes: int) -> _Finding:
    view = _narrowed(view, measure, more_panes)
    answers = [await _ask(view, measure.query, argument) for argument in measure.arguments]
    if measure.query == TOP:
        return _largest(answers[0])
    if len(answers) == 1:
        return _Finding(answers[0])
    return _Finding(noted([sum(column) for column in zip(*answers, strict=True)], *answers))


def _largest(items: Items) -> _Finding:
    """The item that seems the largest may not be, so the upper bound allows for every other."""
    for item, estimate in items:
        bounds = estimate.value, estimate.low, max(estimate.high, items.unlisted)
        return _Finding(noted(bounds, estimate), f"{item!r:.{limits.SENTENCE_CHARS}} has ")
    return _Finding(Estimate(0, 0, items.unlisted))


def _doubts(matcher: Matcher, known: Sequence[str]) -> list[str]:
    """A status that has not occurred yet is what many rules wait for, and no mistake."""
    are_statuses = bool(known) and set(known) <= set(_STATUSES)
    is_possible = any(map(matcher.holds, ["", *(_STATUSES if are_statuses else known)]))
    return [] if is_possible else [unknown_value(matcher, known)]


def _worded(estimate: Estimate | None, unit: str, *, is_ratio: bool) -> str:
    if estimate is None:
        return "there are no elements"
    numbers = (number * 100 if unit == "%" and is_ratio else number for number in estimate)
    value, low, high = (f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.4g}" for number in numbers)
    suffix = unit if unit.startswith(("/", "%")) else f" {unit}".rstrip()
    words = "unknown" if math.isnan(estimate.value) else value + suffix
    if low != high:
        words += f", from {low} to {high}"
    if estimate.missing:
        words += f"; up to {estimate.missing:,} elements were dropped or are in the overflow"
    if estimate.disconnected:
        words += f"; disconnected: {', '.join(estimate.disconnected)}"
    return words
