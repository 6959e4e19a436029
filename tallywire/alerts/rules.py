"""The text of a rule: `METRIC{LABEL=VALUE, ...}.MEASURE > THRESHOLD`."""

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple

from ..answers.arguments import whole_from_text
from ..answers.narrowing import Narrowing, plain_where
from ..answers.queries import QUERIES, Shape, plain_argument
from ..errors import ConfigError, InvalidValue

SHARE = "share"  # the one measure that is no query: an item's frequency over the count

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
    """A rule that reads well. Whether it suits its metric is known only once the coordinator has that."""

    text: str
    metric: str
    narrowing: Narrowing
    measure: str  # a query's name, or SHARE
    arguments: tuple[Any, ...]  # the answers for these are added up; there is mostly one
    sign: str
    threshold: float
    unit: str  # of the threshold; it may be empty


def parse_rule(text: str) -> Rule:
    """Raises `ConfigError`, which names the mistake."""
    if not isinstance(text, str):
        raise ConfigError(f"a rule is text such as {_EXAMPLE!r}, not {text!r:.60}")
    try:
        return _parsed(text.strip())
    except InvalidValue as mistake:
        raise bad_rule(text, mistake) from None


def bad_rule(text: str, mistake: Exception) -> ConfigError:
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
    threshold = _THRESHOLD.fullmatch(comparison["right"])
    if not threshold or not math.isfinite(number := float(threshold["number"].replace("_", ""))):
        raise InvalidValue(f"the threshold must be a number, perhaps with a unit, not {comparison['right']!r:.40}")
    narrowing = _narrowing(subject["labels"], subject["labels_after"])
    measure, arguments = _measure(subject["measure"], (subject["argument"] or "").strip())
    metric = _unquoted(subject["metric"])
    return Rule(text, metric, narrowing, measure, arguments, comparison["sign"], number, threshold["unit"])


def _narrowing(*braces: str | None) -> Narrowing:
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
    return Narrowing(plain_where(values), last=last, site=site)


def _measure(name: str, argument: str) -> tuple[str, tuple[Any, ...]]:
    share = _percentile(name) if re.fullmatch(r"p[\d.]+", name) else _NAMED_QUANTILES.get(name)
    known = [query for query, operation in QUERIES.items() if operation.shape == Shape.ESTIMATE]
    if share is None and name not in (*known, SHARE):
        choices = ", ".join(("a percentile such as p99", *_NAMED_QUANTILES, *known, SHARE))
        raise InvalidValue(f"there is no measure {name!r:.40}; there are {choices}")
    query = "frequency" if name == SHARE else name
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
