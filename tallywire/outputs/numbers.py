"""Numbers for reading. Bounds are rounded outwards, so what is printed is as true as what was computed."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any

_DIGITS = 4
_MOST_DIGITS = 15
_ROUNDINGS = {"value": ROUND_HALF_EVEN, "low": ROUND_FLOOR, "high": ROUND_CEILING, "exact": ROUND_HALF_EVEN}
_UNKNOWN = "?"


def counts(bounds: Mapping[str, Any]) -> dict[str, str]:
    """`value`, `low`, `high` and `exact` as whole numbers."""
    return {name: _rounded(bounds.get(name), rounding, None) for name, rounding in _ROUNDINGS.items()}


def measures(bounds: Mapping[str, Any]) -> dict[str, str]:
    """The same in the values' own unit: four digits, or as many as it takes to tell the bounds apart."""
    low, high, digits = bounds["low"], bounds["high"], _DIGITS
    if low is not None and high is not None:
        if low == high:
            digits = 10
        elif 0 < (ratio := max(abs(low), abs(high)) / abs(high - low)) < math.inf:
            digits = min(max(digits, math.ceil(math.log10(ratio)) + 2), _MOST_DIGITS)
    return {name: _rounded(bounds.get(name), rounding, digits) for name, rounding in _ROUNDINGS.items()}


def _rounded(number: float | None, rounding: str, digits: int | None) -> str:
    if number is None or not math.isfinite(number):
        return _UNKNOWN
    # The last digits of a float are noise, which must not push a bound outwards by a whole step.
    exact = Decimal(f"{number:.{_MOST_DIGITS}g}" if abs(number) < 1e13 else number)
    if not exact:
        return "0"
    if digits is not None and not -6 <= exact.adjusted() < 16:
        return f"{Context(digits, rounding).normalize(exact):e}"
    places = 0 if digits is None else max(digits - 1 - exact.adjusted(), 0)
    text = f"{exact.scaleb(places).to_integral_value(rounding).scaleb(-places):,f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    return f"{share * 100:.10g}%"


def percentile(share: float) -> str:
    return f"p{share * 100:.10g}"


def decimal(number: float) -> str:
    """Without an exponent, as one would type it after `--eps`."""
    return f"{Decimal(f'{number:.6g}'):f}"


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= length and seconds % length == 0:
            return f"{seconds / length:.10g}{unit}"
    return f"{seconds:.10g}s"
