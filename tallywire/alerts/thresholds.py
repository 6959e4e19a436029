"""A rule's threshold in the unit in which its metric answers."""

from collections.abc import Mapping

from ..errors import InvalidValue
from ..metrics import Metric
from .rules import SHARE, Rule

_OF_VALUES = ("quantile", "mean", "sum")

# Each unit as a multiplier and a divisor, since 5 / 100 is the nearest float to 0.05 and 5 · 0.01 need not be.
_Units = Mapping[str, tuple[float, float]]
_COUNTS: _Units = {"": (1, 1), "k": (1e3, 1), "M": (1e6, 1)}
_SHARES: _Units = {"": (1, 1), "%": (1, 100)}
_RATES: _Units = {
    prefix + period: (times, seconds)
    for prefix, (times, _) in _COUNTS.items()
    for period, seconds in {"": 1, "/s": 1, "/m": 60, "/min": 60, "/h": 3600}.items()
}
_EXAMPLES = {"rate": "100/s or 5k/min", SHARE: "0.05 or 5%"}


def check_threshold(rule: Rule) -> None:
    """Raise `InvalidValue` if no metric could make sense of it."""
    if rule.measure not in _OF_VALUES:
        _of_elements(rule)


def threshold_for(rule: Rule, metric: Metric) -> float:
    """Raises `InvalidValue` if the rule's unit does not suit the metric."""
    if rule.measure not in _OF_VALUES:
        return _of_elements(rule)
    if rule.unit in ("", metric.unit):
        return rule.threshold
    from ..inputs.units import (  # not with the library, as it loads the file readers
        DURATION,
        SIZE,
        UNITS,
        Unit,
        convert,
    )

    given = UNITS.get(rule.unit)
    if given is None or given.dimension not in (DURATION, SIZE):
        raise InvalidValue(f"{rule.unit!r:.40} is not the unit of {metric.name!r}, nor one of time or size")
    own = Unit(given.dimension) if metric.unit is None else UNITS.get(metric.unit)
    if own is None or own.dimension != given.dimension:
        raise InvalidValue(f"{metric.name!r} is in {metric.unit}, to which {rule.unit} cannot be converted")
    return convert(rule.threshold, given, own)


def unit_of(rule: Rule, metric: Metric) -> str:
    """That of the rule's estimate, for display."""
    if rule.measure in _OF_VALUES:
        return metric.unit or ""
    return "/s" if rule.measure == "rate" else ""


def _of_elements(rule: Rule) -> float:
    units = {"rate": _RATES, SHARE: _SHARES}.get(rule.measure, _COUNTS)
    example = _EXAMPLES.get(rule.measure, "500 or 10k")
    if rule.unit not in units:
        raise InvalidValue(f"{rule.measure} cannot be in {rule.unit!r:.40}; write a threshold such as {example}")
    times, per = units[rule.unit]
    threshold = rule.threshold * times / per
    if rule.measure == SHARE and not 0 <= threshold <= 1:
        raise InvalidValue(f"a share lies from 0 to 1; write a threshold such as {example}")
    return threshold
