"""Alerts: rules such as `latency{route=/search}.p99 > 300ms`, followed on a coordinator.

The text of a rule is `METRIC{LABEL=VALUE, ...}.MEASURE > THRESHOLD`. By the bounds of its answer, a rule is surely
true, surely false, or unsure. It fires when it is surely true and clears when it is surely false, so a value that
hovers at the threshold causes no flapping.
"""

import asyncio
import math
import operator
import re
import time
from collections.abc import AsyncGenerator, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import aclosing, suppress
from decimal import Decimal
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from .. import limits
from ..core.answers.queries import QUERIES, Estimate, Shape, check_sums, plain_argument, suits, whole_from_text
from ..core.answers.view import Answers, AsyncView, View
from ..core.metrics import Metric
from ..core.scope import Scope, check_scope, plain_where
from ..core.units import DURATION, SIZE, TIME_UNITS, UNITS, Unit, convert, parse_duration
from ..errors import ConfigError, InvalidValue, LinkError, Refused, UnknownMetric
from ..transports.base import TLS
from .remote import AsyncRemote, Remote
from .thread import LoopThread

# Reading a rule.


_SHARE = "share"  # the one measure that is no query: an item's frequency over the count

_EXAMPLE = "latency{route=/search}.p99 > 300ms"
_QUOTED = r""""[^"]*"|'[^']*'"""
_LABELS = rf"\{{(?:{_QUOTED}|[^}}])*\}}"
_COMPARISON = re.compile(r"(?P<left>.*?)\s*(?P<sign>[<>=!]+)\s*(?P<right>[^<>=!{}()]*)", re.DOTALL)
_SUBJECT = re.compile(
    rf"(?P<metric>{_QUOTED}|[^{{}}()<>]+?)\s*(?P<labels>{_LABELS})?"
    r"\.(?P<measure>p\d+\.\d+|[A-Za-z_]\w*)"
    rf"(?:\((?P<argument>.*)\))?\s*(?P<labels_after>{_LABELS})?",
    re.DOTALL,
)
_PAIR = re.compile(rf"\s*(?P<name>{_QUOTED}|[^=,!~]+?)\s*=(?![~=])\s*(?P<value>{_QUOTED}|[^,]*?)\s*(?:,|\Z)")
_THRESHOLD = re.compile(r"(?P<number>[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?P<unit>[^\s\d.,]*)")
_NAMED_QUANTILES = {"min": 0.0, "median": 0.5, "max": 1.0}


class Rule(NamedTuple):
    """A rule is the parsed text of one condition. Whether it suits its metric shows once the coordinator has that."""

    text: str
    metric: str
    scope: Scope
    measure: str  # a query's name, or _SHARE
    arguments: tuple[Any, ...]  # the answers for these are added up; there is mostly one
    sign: str
    threshold: float
    unit: str  # of the threshold; it may be empty


def parse_rule(text: str) -> Rule:
    """Raises `ConfigError`, which names the mistake."""
    if not isinstance(text, str):
        raise ConfigError(f"a rule is text such as {_EXAMPLE!r}, not {text!r:.60}")
    try:
        rule = _parsed(text.strip())
        if rule.measure not in _OF_VALUES:
            _of_elements(rule)  # this threshold does not depend on the metric, so a mistake in it shows at once
    except InvalidValue as mistake:
        raise _bad_rule(text, mistake) from None
    return rule


def _bad_rule(text: str, mistake: Exception) -> ConfigError:
    return ConfigError(f"bad rule {text!r:.200}: {mistake}")


def _parsed(text: str) -> Rule:
    comparison = _COMPARISON.fullmatch(text)
    if not comparison:
        raise InvalidValue(f"it needs >, >=, < or <= and then a number, as in {_EXAMPLE!r}")
    if comparison["sign"] not in (">", ">=", "<", "<="):
        raise InvalidValue(f"compare with >, >=, < or <=, not {comparison['sign']}")
    subject = _SUBJECT.fullmatch(comparison["left"])
    if not subject:
        raise InvalidValue(f"{comparison['left']!r:.80} is not one METRIC.MEASURE, as in {_EXAMPLE!r}")
    threshold, unit = _number_and_unit(comparison["right"])
    scope = _scope(subject["labels"], subject["labels_after"])
    measure, arguments = _measure(subject["measure"], (subject["argument"] or "").strip())
    metric = _unquoted(subject["metric"])
    return Rule(text, metric, scope, measure, arguments, comparison["sign"], threshold, unit)


def _number_and_unit(text: str) -> tuple[float, str]:
    """A duration in another form, such as 1m30s or 0:01:30, becomes seconds."""
    match = _THRESHOLD.fullmatch(text)
    number = float(match["number"].replace("_", "")) if match else parse_duration(text)
    if number is None or not math.isfinite(number):
        raise InvalidValue(f"the threshold must be a number, perhaps with a unit, not {text!r:.40}")
    return number, match["unit"] if match else "s"


def _scope(*braces: str | None) -> Scope:
    values: dict[str, str] = {}
    for text in (given[1:-1].strip() for given in braces if given):
        while text:
            pair = _PAIR.match(text)
            if not pair:
                raise InvalidValue(f"labels are given as {{NAME=VALUE, ...}}, not as {text!r:.60}")
            if (name := _unquoted(pair["name"])) in values:
                raise InvalidValue(f"the label {name!r:.60} is given twice")
            values[name] = _unquoted(pair["value"])
            text = text[pair.end() :].strip()
    site = values.pop("@site", None)
    last = whole_from_text("@last", values.pop("@last")) if "@last" in values else None
    return Scope(plain_where(values), last=last, site=site)


def _measure(name: str, argument: str) -> tuple[str, tuple[Any, ...]]:
    share = _percentile(name) if re.fullmatch(r"p[\d.]+", name) else _NAMED_QUANTILES.get(name)
    known = [query for query, operation in QUERIES.items() if operation.shape == Shape.ESTIMATE]
    if share is None and name not in (*known, _SHARE):
        choices = ", ".join(("a percentile such as p99", *_NAMED_QUANTILES, *known, _SHARE))
        raise InvalidValue(f"there is no measure {name!r:.40}; there are {choices}")
    query = "frequency" if name == _SHARE else name
    parameter = QUERIES[query].parameter if share is None else None
    if parameter is None:
        if argument:
            raise InvalidValue(f"{name} takes no argument")
        return (name, (None,)) if share is None else ("quantile", (share,))
    if not argument:
        raise InvalidValue(f"{name} needs an argument, as in {name}({parameter.name.upper()})")
    arguments = [parameter.from_text(parameter.name, _unquoted(argument))]
    if query == "frequency" and re.fullmatch(r"0|-?[1-9]\d{0,17}", argument):
        arguments.append(int(argument))  # a file's 500 is text, and a program's is mostly an integer
    return name, tuple(plain_argument(query, one) for one in arguments)


def _percentile(name: str) -> float:
    """p99.9 and p999 are the same."""
    digits = name[1:]
    if "." not in digits and len(digits) > 2 and digits.startswith("99"):
        digits = f"99.{digits[2:]}"
    if Decimal(digits) > 100:
        raise InvalidValue(f"{name} is no percentile; they go from p0 to p100, as in p99 or p99.9")
    return float(Decimal(digits) / 100)


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text


# A rule's threshold, in the unit in which its metric answers.


_OF_VALUES = ("quantile", "mean", "sum")

# Each unit as a multiplier and a divisor, since 5 / 100 is the nearest float to 0.05 and 5 · 0.01 need not be.
_Units = Mapping[str, tuple[float, float]]
_COUNTS: _Units = {"": (1, 1), "k": (1e3, 1), "M": (1e6, 1)}
_SHARES: _Units = {"": (1, 1), "%": (1, 100)}
_PERIODS = {"": TIME_UNITS["s"]} | {f"/{name}": unit for name, unit in TIME_UNITS.items()}
_RATES: _Units = {
    prefix + name: (times * period.per, period.times)
    for prefix, (times, _) in _COUNTS.items()
    for name, period in _PERIODS.items()
}
_EXAMPLES = {"rate": "100/s or 5k/min", _SHARE: "0.05 or 5%"}


def _threshold_for(rule: Rule, metric: Metric) -> float:
    """Raises `InvalidValue` if the rule's unit does not suit the metric."""
    if rule.measure not in _OF_VALUES:
        return _of_elements(rule)
    if rule.unit in ("", metric.unit):
        return rule.threshold
    given = UNITS.get(rule.unit)
    if given is None or given.dimension not in (DURATION, SIZE):
        raise InvalidValue(f"{rule.unit!r:.40} is not the unit of {metric.name!r}, nor one of time or size")
    own = Unit(given.dimension) if metric.unit is None else UNITS.get(metric.unit)
    if own is None or own.dimension != given.dimension:
        raise InvalidValue(f"{metric.name!r} is in {metric.unit}, to which {rule.unit} cannot be converted")
    return convert(rule.threshold, given, own)


def _unit_of(rule: Rule, metric: Metric) -> str:
    """That of the rule's estimate, for display."""
    if rule.measure in _OF_VALUES:
        return metric.unit or ""
    return "/s" if rule.measure == "rate" else ""


def _of_elements(rule: Rule) -> float:
    units = {"rate": _RATES, _SHARE: _SHARES}.get(rule.measure, _COUNTS)
    example = _EXAMPLES.get(rule.measure, "500 or 10k")
    if rule.unit not in units:
        raise InvalidValue(f"{rule.measure} cannot be in {rule.unit!r:.40}; write a threshold such as {example}")
    times, per = units[rule.unit]
    threshold = rule.threshold * times / per
    if rule.measure == _SHARE and not 0 <= threshold <= 1:
        raise InvalidValue(f"a share lies from 0 to 1; write a threshold such as {example}")
    return threshold


# Judging a rule. This part does no I/O.


State = Literal["firing", "clear", "unsure", "waiting", "lost", "connected"]

_View = TypeVar("_View", View, AsyncView)

_SIGNS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


class Alert(NamedTuple):
    """An alert is something that has happened to a rule, or to the connection.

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


class _RuleMonitor:
    """A rule monitor keeps whether one rule is firing, and what has been said about it.

    It names the queries that the rule needs, and turns their answers into alerts. The constructor raises `ConfigError`
    for a rule that no metric could suit.
    """

    def __init__(self, text: str) -> None:
        self.rule = parse_rule(text)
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
        query = "frequency" if rule.measure == _SHARE else rule.measure
        if not suits(metric, query):
            raise InvalidValue(f"{metric.name!r} is a {metric.kind} metric, which has no {rule.measure}")
        if query in ("sum", "mean"):
            check_sums(metric)
        check_scope(metric, rule.scope)
        _threshold_for(rule, metric)
        self.suits_metric = True
        asked = [(query, argument) for argument in rule.arguments]
        # Reports may come between two queries, so the count is taken on both sides of the frequency.
        return [("count", None), *asked, ("count", None)] if rule.measure == _SHARE else asked

    def judged(self, metric: Metric, answers: Sequence[Estimate | None], now: float) -> list[Alert]:
        """Take the answers to `questions`."""
        rule = self.rule
        estimate = _share(answers) if rule.measure == _SHARE else _total(answers)
        self._is_waiting = False
        self.verdict = _verdict(rule, estimate, _threshold_for(rule, metric))
        state = self._next_state(now)
        if state is None:
            return []
        return [Alert(state, rule.text, estimate, f"{rule.text}: {_worded(estimate, _unit_of(rule, metric))}", now)]

    def waits(self, reason: str, now: float) -> list[Alert]:
        """It cannot be judged for now. Whether it is firing stays as it is."""
        self.verdict = self._unsure_since = None
        said, self._is_waiting = self._is_waiting, True
        return [] if said else [Alert("waiting", self.rule.text, None, f"{self.rule.text}: {reason}", now)]

    def _next_state(self, now: float) -> State | None:
        if self.verdict is None:
            if self._unsure_since is None:
                self._unsure_since = now
            if self._told_unsure or now - self._unsure_since < limits.ALERT_UNSURE_SECONDS:
                return None
            self._told_unsure = True
            return "unsure"
        self._unsure_since = None
        if self.verdict == self.firing:
            return None
        self.firing = self.verdict
        self._told_unsure = False
        return "firing" if self.firing else "clear"


def _narrowed(view: _View, rule: Rule) -> _View:
    scope = rule.scope
    if scope.where:
        view = view.where(**dict(scope.where))
    if scope.site is not None:
        view = view.site(scope.site)
    return view if scope.last is None else view.last(scope.last)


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


# Following a coordinator.


class Alerts:
    """A set of rules, followed on a coordinator.

    `for alert in Alerts("latency.p99 > 300ms"):`, or `async for`, gives an `Alert` when a rule fires or clears.

    rules: one rule, or several.
    url, token, tls: as for `Remote`. A coordinator that cannot be reached is reported, and waited for.

    Raises `ConfigError` for a bad rule, here or when its metric is first seen, and `Refused` for a wrong token.
    """

    def __init__(
        self, rules: str | Iterable[str], url: str | None = None, *, token: str | None = None, tls: TLS | None = None
    ) -> None:
        self._monitors = [_RuleMonitor(rule) for rule in ([rules] if isinstance(rules, str) else rules)]
        if not self._monitors:
            raise ConfigError("give at least one rule")
        self._remote = partial(AsyncRemote, url, token=token, tls=tls)
        self._has_suited = False  # whether some rule suited its metric in an earlier round

    @property
    def verdicts(self) -> dict[str, bool | None]:
        """By rule, whether it was surely true or surely false at the last look. None if neither."""
        return {monitor.rule.text: monitor.verdict for monitor in self._monitors}

    def check(self, answers: Answers | Remote) -> list[Alert]:
        """Judge every rule once, on a `Simulation`, `Swarm`, `Coordinator` or `Remote`. Return what has changed."""
        alerts = []
        for monitor in self._monitors:
            try:
                view = answers[monitor.rule.metric]
                found = [_narrowed(view, monitor.rule).ask(*question) for question in monitor.questions(view.metric)]
                alerts += monitor.judged(view.metric, found, time.time())
            except (InvalidValue, UnknownMetric) as obstacle:
                alerts += self._hindered(monitor, obstacle)
        self._end_round()
        return alerts

    def __iter__(self) -> Iterator[Alert]:
        async def following() -> Alert:
            return await anext(alerts)

        async def close() -> None:
            await alerts.aclose()

        alerts = aiter(self)
        thread = LoopThread("tallywire-alerts")
        try:
            while True:
                yield thread.call(following())
        finally:
            with suppress(RuntimeError):  # after an interrupt it is still being cancelled, which closes it too
                thread.call(close())
            thread.stop()

    async def __aiter__(self) -> AsyncGenerator[Alert, None]:
        is_lost = False
        while True:
            try:
                async with self._remote() as remote:
                    if is_lost:
                        is_lost = False
                        yield Alert("connected", None, None, f"the coordinator at {remote.url} answers", time.time())
                    while True:
                        async with aclosing(self._follow(remote)) as alerts:
                            async for alert in alerts:
                                yield alert
            except LinkError as error:
                if isinstance(error, Refused) and error.code != "busy" and not self._has_suited:
                    raise
                for monitor in self._monitors:
                    monitor.verdict = None
                if not is_lost:
                    is_lost = True
                    yield Alert("lost", None, None, str(error), time.time())
            await asyncio.sleep(limits.ALERT_RETRY_SECONDS)

    async def _follow(self, remote: AsyncRemote) -> AsyncGenerator[Alert, None]:
        """Until one of the rules' metrics comes or goes. While one is absent, any change may bring it."""
        names = {monitor.rule.metric for monitor in self._monitors}
        are_known = all(name in remote for name in names)
        changed: Collection[str] = names
        async with aclosing(remote.updates(*names if are_known else ())) as updates:
            update = asyncio.ensure_future(anext(updates))
            try:
                while are_known == all(name in remote for name in names):
                    for alert in await self._round(remote, changed):
                        yield alert
                    await asyncio.sleep(limits.ALERT_PAUSE_SECONDS)
                    is_timed = any(monitor.is_timed for monitor in self._monitors)
                    await asyncio.wait([update], timeout=limits.ALERT_RATE_SECONDS if is_timed else None)
                    changed = ()
                    if update.done():
                        changed = update.result()
                        update = asyncio.ensure_future(anext(updates))
            except UnknownMetric:
                return
            finally:
                update.cancel()
                await asyncio.gather(update, return_exceptions=True)

    async def _round(self, remote: AsyncRemote, changed: Collection[str]) -> list[Alert]:
        alerts = []
        for monitor in self._monitors:
            if monitor.rule.metric not in changed and not monitor.is_timed and monitor.rule.metric in remote:
                continue
            try:
                view = remote[monitor.rule.metric]
                questions = monitor.questions(view.metric)
                found = [await _narrowed(view, monitor.rule).ask(*question) for question in questions]
                alerts += monitor.judged(view.metric, found, time.time())
            except (InvalidValue, UnknownMetric) as obstacle:
                alerts += self._hindered(monitor, obstacle)
        self._end_round()
        return alerts

    def _hindered(self, monitor: _RuleMonitor, obstacle: Exception) -> list[Alert]:
        """A rule that does not suit its metric is a mistake at first. Later it must not end the other rules."""
        if isinstance(obstacle, InvalidValue) and not monitor.suits_metric and not self._has_suited:
            raise _bad_rule(monitor.rule.text, obstacle) from None
        return monitor.waits(str(obstacle), time.time())

    def _end_round(self) -> None:
        self._has_suited = self._has_suited or any(monitor.suits_metric for monitor in self._monitors)
