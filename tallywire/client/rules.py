"""The text of a rule, such as `latency{status=~"5.."}.count / latency.count > 2% for 30s`.

A rule is `MEASURE [/ MEASURE] SIGN THRESHOLD [for DURATION]`, and a measure is `METRIC{MATCHERS}.NAME(ARGUMENT)`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..core.answers.queries import QUERIES, Shape, check_sums, plain_argument, suits, whole_from_text
from ..core.matchers import QUOTED, equalities, read_list, unquoted, unrepeated
from ..core.metrics import Metric
from ..core.scope import Scope, check_scope
from ..core.units import DURATION, SIZE, TIME_UNITS, UNITS, Unit, convert, parse_duration
from ..errors import ConfigError, InvalidValue

TOP = "top"  # as a measure, the frequency of whichever item is the most frequent

_SHARE = "share"  # an item's frequency over the count
_OF_VALUES = ("quantile", "mean", "sum", "min", "max")
_PARTS_OF_A_COUNT = ("count", "frequency", "rank", TOP)

_EXAMPLE = "latency{route=/search}.p99 > 300ms"
_LABELS = rf"\{{(?:{QUOTED}|[^}}])*\}}"
_COMPARISON = re.compile(r"(?P<left>.*?)\s*(?P<sign>[<>=!]+)\s*(?P<right>[^<>=!{}()]*)", re.DOTALL)
_SUBJECT = re.compile(
    rf"(?P<metric>{QUOTED}|[^{{}}()<>]+?)\s*(?P<labels>{_LABELS})?"
    r"\.(?P<measure>p\d+\.\d+|[A-Za-z_]\w*)"
    rf"(?:\((?P<argument>.*)\))?\s*(?P<labels_after>{_LABELS})?",
    re.DOTALL,
)
_SLASH_OR_ENCLOSED = re.compile(rf"/|{QUOTED}|{_LABELS}|\((?:{QUOTED}|[^)])*\)")
_THRESHOLD = re.compile(r"(?P<number>[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?P<unit>[^\s\d.,]*)")


class Measure(NamedTuple):
    """One number about one part of a metric."""

    metric: str
    scope: Scope
    query: str
    arguments: tuple[Any, ...]  # the answers for these are added up; there is mostly one

    def check(self, metric: Metric) -> None:
        """Raise `InvalidValue` unless the metric has it."""
        if not suits(metric, self.query):
            raise InvalidValue(f"{metric.name!r} is a {metric.kind} metric, which has no {self.query}")
        if self.query in ("sum", "mean"):
            check_sums(metric)
        check_scope(metric, self.scope)


class Rule(NamedTuple):
    """A rule is the parsed text of one condition. Whether it suits its metrics shows once the coordinator has them."""

    text: str
    measures: tuple[Measure, ...]  # one, or the two of a ratio
    sign: str
    threshold: float
    unit: str  # of the threshold; it may be empty
    lasting: float  # the seconds for which it must be true before it fires

    @property
    def is_share(self) -> bool:
        """Whether it is the ratio of some elements to a count that includes them."""
        part, whole = self.measures[0], self.measures[-1]
        counts = len(self.measures) == 2 and part.query in _PARTS_OF_A_COUNT and whole.query == "count"
        same_panes = part.metric == whole.metric and part.scope._replace(where=()) == whole.scope._replace(where=())
        return counts and same_panes and set(whole.scope.where) <= set(part.scope.where)


def parse_rule(text: str) -> Rule:
    """Raises `ConfigError`, which names the mistake."""
    if not isinstance(text, str):
        raise ConfigError(f"a rule is text such as {_EXAMPLE!r}, not {text!r:.60}")
    try:
        rule = _parsed(text.strip())
        if not _is_in_metrics_unit(rule):
            _plain_threshold(rule)  # this one does not depend on the metric, so a mistake in it shows at once
    except InvalidValue as mistake:
        raise bad_rule(text, mistake) from None
    return rule


def bad_rule(text: str, mistake: Exception) -> ConfigError:
    return ConfigError(f"bad rule {text!r:.200}: {mistake}")


def _parsed(text: str) -> Rule:
    comparison = _COMPARISON.fullmatch(text)
    if not comparison:
        raise InvalidValue(f"it needs >, >=, < or <= and then a number, as in {_EXAMPLE!r}")
    if comparison["sign"] not in (">", ">=", "<", "<="):
        raise InvalidValue(f"compare with >, >=, < or <=, not {comparison['sign']}")
    amount, *duration = re.split(r"\s+for\b\s*", comparison["right"], maxsplit=1)
    threshold, unit = _number_and_unit(amount)
    lasting = parse_duration(duration[0]) if duration else 0.0
    if lasting is None or not 0 <= lasting < math.inf:
        raise InvalidValue(f"`for` takes a duration such as 30s or 5m, not {duration[0]!r:.40}")
    measures = tuple(map(_measure, _sides(comparison["left"])))
    first = measures[0]
    if len(measures) == 1 and (first.query == _SHARE or (first.query, unit) == (TOP, "%")):
        part = first._replace(query="frequency") if first.query == _SHARE else first
        measures = part, first._replace(query="count", arguments=(None,))
    if any(measure.query == _SHARE for measure in measures):
        raise InvalidValue("a share is a ratio already; divide frequencies instead")
    return Rule(text, measures, comparison["sign"], threshold, unit, lasting)


def _sides(text: str) -> list[str]:
    """A slash divides only if a measure ends before it, since a metric's name may have one too."""
    for found in _SLASH_OR_ENCLOSED.finditer(text):
        left, right = text[: found.start()].strip(), text[found.end() :].strip()
        if found[0] == "/" and (subject := _SUBJECT.fullmatch(left)) and _is_measure(subject["measure"]):
            if len(_sides(right)) > 1:
                raise InvalidValue("it may divide only once")
            return [left, right]
    return [text]


def _number_and_unit(text: str) -> tuple[float, str]:
    """A duration in another form, such as 1m30s or 0:01:30, becomes seconds."""
    match = _THRESHOLD.fullmatch(text)
    number = float(match["number"].replace("_", "")) if match else parse_duration(text)
    if number is None or not math.isfinite(number):
        raise InvalidValue(f"the threshold must be a number, perhaps with a unit, not {text!r:.40}")
    return number, match["unit"] if match else "s"


def _measure(text: str) -> Measure:
    subject = _SUBJECT.fullmatch(text)
    if not subject:
        raise InvalidValue(f"{text!r:.80} is not one METRIC.MEASURE, as in {_EXAMPLE!r}")
    scope = _scope(subject["labels"], subject["labels_after"])
    return Measure(unquoted(subject["metric"]), scope, *_query(subject["measure"], (subject["argument"] or "").strip()))


def _scope(*braces: str | None) -> Scope:
    where = unrepeated(matcher for given in braces if given for matcher in read_list(given[1:-1]))
    others = tuple(matcher for matcher in where if matcher.name not in ("@site", "@last"))
    values = equalities(where)
    if len(others) + len(values.keys() & {"@site", "@last"}) < len(where):
        raise InvalidValue("@site and @last take only =")
    last = whole_from_text("@last", values["@last"]) if "@last" in values else None
    return Scope(others, last=last, site=values.get("@site"))


_NAMES = ("median", *(name for name, operation in QUERIES.items() if operation.shape == Shape.ESTIMATE), _SHARE, TOP)


def _is_measure(name: str) -> bool:
    return name in _NAMES or bool(re.fullmatch(r"p[\d.]+", name))


def _query(name: str, argument: str) -> tuple[str, tuple[Any, ...]]:
    if not _is_measure(name):
        raise InvalidValue(f"there is no measure {name!r:.40}; there are a percentile such as p99, {', '.join(_NAMES)}")
    query = "frequency" if name == _SHARE else name
    parameter = QUERIES[query].parameter if query in QUERIES and query != TOP else None
    if parameter is None:
        if argument:
            raise InvalidValue(f"{name} takes no argument")
        if name in QUERIES:
            return name, (1 if name == TOP else None,)
        return "quantile", (0.5 if name == "median" else _percentile(name),)
    if not argument:
        instead = "; `top` is whichever item is the largest" * (query == "frequency")
        raise InvalidValue(f"{name} needs an argument, as in {name}({parameter.name.upper()}){instead}")
    arguments = [parameter.from_text(parameter.name, unquoted(argument))]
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


# A rule's threshold, in the unit in which its metric answers.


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


def threshold_for(rule: Rule, metrics: Sequence[Metric]) -> float:
    """`metrics` are those of its measures. Raises `InvalidValue` if the rule's unit does not suit them."""
    if not _is_in_metrics_unit(rule):
        return _plain_threshold(rule)
    (metric,) = metrics
    if rule.unit in ("", metric.unit):
        return rule.threshold
    given = UNITS.get(rule.unit)
    if given is None or given.dimension not in (DURATION, SIZE):
        raise InvalidValue(f"{rule.unit!r:.40} is not the unit of {metric.name!r}, nor one of time or size")
    own = Unit(given.dimension) if metric.unit is None else UNITS.get(metric.unit)
    if own is None or own.dimension != given.dimension:
        raise InvalidValue(f"{metric.name!r} is in {metric.unit}, to which {rule.unit} cannot be converted")
    return convert(rule.threshold, given, own)


def divisor_scale(rule: Rule, metrics: Sequence[Metric]) -> float:
    """What brings a ratio's divisor into the unit of its dividend, as when seconds are divided by milliseconds."""
    own, other = (UNITS.get(metric.unit or "") for metric in metrics)
    are_values = all(measure.query in _OF_VALUES for measure in rule.measures)
    return convert(1.0, other, own) if are_values and own and other and own.dimension == other.dimension else 1.0


def unit_of(rule: Rule, metric: Metric) -> str:
    """That in which the rule's estimate is shown."""
    if len(rule.measures) == 2:
        return rule.unit
    return metric.unit or "" if _is_in_metrics_unit(rule) else "/s" * (rule.measures[0].query == "rate")


def _is_in_metrics_unit(rule: Rule) -> bool:
    return len(rule.measures) == 1 and rule.measures[0].query in _OF_VALUES


def _plain_threshold(rule: Rule) -> float:
    what, units, example = rule.measures[0].query, _COUNTS, "500 or 10k"
    if len(rule.measures) == 2:
        what, units, example = "a ratio", _SHARES, "0.05 or 5%"
    elif what == "rate":
        units, example = _RATES, "100/s or 5k/min"
    if rule.unit not in units:
        raise InvalidValue(f"{what} cannot be in {rule.unit!r:.40}; write a threshold such as {example}")
    times, per = units[rule.unit]
    threshold = rule.threshold * times / per
    if rule.is_share and not 0 <= threshold <= 1:
        raise InvalidValue(f"a share lies from 0 to 1; write a threshold such as {example}")
    return threshold
