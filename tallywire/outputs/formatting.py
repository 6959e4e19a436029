"""Text and numbers, formatted for people to read.

Users' text stays text: nothing in it may move the cursor, start a line or reorder its neighbours.

A number gets a fitting unit, and only the digits that its bounds support. Bounds are rounded outwards, so what is
printed is as true as what was computed: 0.014 s between 0.01384 and 0.01412 becomes "14.0 ms" and "13.8 to 14.2 ms".
"""

import json
import math
import unicodedata
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import Any, NamedTuple

from .. import limits
from ..core.units import DURATION, SIZE, UNITS

# Users' text.


_JOINERS = "\u200c\u200d"  # invisible, but part of ordinary Persian words and of emoji


def printable(text: str) -> str:
    """The text on one line, with control and format characters as escapes. Applying it twice changes nothing."""
    return text if text.isprintable() else "".join(map(_visible, text))


def _visible(char: str) -> str:
    if char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs":
        return char
    return char.encode("unicode_escape").decode()


def _shortened(text: str, most: int) -> str:
    """At most `most` characters. The middle goes, because paths and URLs often differ only at their ends."""
    if len(text) <= most:
        return text
    tail = (most - 1) // 3
    return f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def shown(item: Any, most: int = limits.CELL_CHARS) -> str:
    """An item, label or name for one cell. Quotes appear only where there would be nothing to see."""
    if not isinstance(item, str) or not item or item != item.strip(" "):
        item = json.dumps(item, ensure_ascii=False, default=str)
    return _shortened(printable(item), most)


# Estimates.


_USUAL_DIGITS = 3  # "14.0 ms": all that anyone reads of a latency, a size or a rate
_FEWEST_DIGITS = 2  # however wide the bounds are, since one digit would round 1.4 to 1
_TYPED_DIGITS = 9  # an exact value as short as this was probably typed, as a price is, and is shown whole
_FLOAT_DIGITS = 15  # any further digit of a float is noise
_SAME = 1e-12  # bounds that differ by a smaller share do so only through rounding
_PLAIN_POWERS = range(-6, 16)  # beyond these, a number is written with an exponent

#: The units that a number may be shown in, by their power of ten.
_LADDERS = {
    DURATION: {-9: "ns", -6: "µs", -3: "ms", 0: "s"},
    SIZE: {0: "B", 3: "kB", 6: "MB", 9: "GB", 12: "TB", 15: "PB"},
}


class FormattedEstimate(NamedTuple):
    """An estimate and its bounds as text. `range` is empty if the bounds leave no doubt about the digits of `value`."""

    value: str
    low: str
    high: str
    range: str
    exact: str | None = None  # the true answer, where a run has checked it


class NumberStyle(NamedTuple):
    """The unit and the precision in which one sort of answer is written."""

    unit: str | None = None
    decimals: int | None = None  # of a count; None for what is measured
    per_second: bool = False
    per_cent: bool = False  # whether it is a share, of which nobody reads more than a few digits

    @property
    def ladder(self) -> Mapping[int, str] | None:
        """The units to choose from, by their power of ten. Minutes and longer have none, since "m" may be metres."""
        known = UNITS.get(self.unit or "")
        if known is None or (known.dimension == DURATION and known.times > 1):
            return None
        return _LADDERS.get(known.dimension)

    def in_base(self, number: float) -> float:
        """In seconds or bytes, if there is a `ladder`."""
        if self.ladder is None or self.unit is None:
            return number
        return number * UNITS[self.unit].times / UNITS[self.unit].per


COUNT = NumberStyle(decimals=0)


def format_estimate(bounds: Mapping[str, Any], style: NumberStyle) -> FormattedEstimate:
    """`bounds` is an answer of a report, in which an infinite bound is None."""
    value = style.in_base(math.nan if bounds["value"] is None else bounds["value"])
    low = style.in_base(-math.inf if bounds["low"] is None else bounds["low"])
    high = style.in_base(math.inf if bounds["high"] is None else bounds["high"])
    exact = None if bounds.get("exact") is None else _format_number(style.in_base(bounds["exact"]), style)
    if high - low <= _SAME * abs(value):
        text = _format_number(value, style)
        return FormattedEstimate(text, text, text, "", exact)
    doubt = min(high / 4 - low / 4, 1e308)  # so rounding outwards widens the bounds by half at most
    low_text = _format_number(low, style, doubt, ROUND_FLOOR)
    high_text = _format_number(high, style, doubt, ROUND_CEILING)
    if _format_number(low, style, doubt) == _format_number(high, style, doubt):
        spread = ""
    elif math.isinf(high):
        spread = "unbounded" if math.isinf(low) else f"at least {low_text}"
    else:
        spread = f"at most {high_text}" if math.isinf(low) else _between(low_text, high_text)
    return FormattedEstimate(_format_number(value, style, doubt), low_text, high_text, spread, exact)


def _between(low: str, high: str) -> str:
    """A unit that both have is written once."""
    number, _, unit = low.partition(" ")
    if unit == high.partition(" ")[2]:
        low = number.removesuffix("/s")
    return f"{low} to {high}"


def _format_number(number: float, style: NumberStyle, doubt: float = 0, rounding: str = ROUND_HALF_EVEN) -> str:
    if not math.isfinite(number):
        return "?" if math.isnan(number) else "∞" if number > 0 else "-∞"
    # The last digits of a float are noise, which must not push a bound outwards by a whole step.
    digits = Decimal(f"{number:.{_FLOAT_DIGITS}g}" if abs(number) < 1e13 or abs(number) >= 1e16 else number)
    if digits:
        digits = _rounded(digits, style, doubt, rounding)
    unit = "" if style.unit is None else shown(style.unit, limits.UNIT_CHARS)
    if ladder := style.ladder:
        power = max((power for power in ladder if power <= digits.adjusted()), default=min(ladder)) if digits else 0
        digits = digits.scaleb(-power)
        unit = ladder[power]
    text = f"{digits or Decimal(0):,f}" if digits.adjusted() in _PLAIN_POWERS else f"{digits.normalize():e}"
    return f"{text} {unit}".rstrip() + ("/s" if style.per_second else "%" if style.per_cent else "")


def _rounded(digits: Decimal, style: NumberStyle, doubt: float, rounding: str) -> Decimal:
    rounded = digits.quantize(Decimal(1).scaleb(_last_place(digits, style, doubt)), rounding)
    if rounded and rounded.adjusted() > digits.adjusted():  # 99.99 has become 100.0, which has a digit too many
        return _rounded(rounded, style, doubt, rounding)
    return rounded


def _last_place(digits: Decimal, style: NumberStyle, doubt: float) -> int:
    """The power of ten of the last digit that is shown."""
    first = digits.adjusted()
    usual = first - _USUAL_DIGITS + 1
    needed = digits.normalize().as_tuple().exponent
    assert isinstance(needed, int)
    if style.ladder is _LADDERS[SIZE] and needed >= 0:
        finest = max(usual, 0)
    elif style.per_cent:
        finest = min(max(usual, -2), first)
    elif style.ladder or style.per_second:
        finest = usual
    elif style.decimals is not None:
        finest = -style.decimals
    elif doubt or first - needed < _TYPED_DIGITS:
        finest = min(needed, 0)
    else:
        finest = min(usual, 0)
    supported = min(math.floor(math.log10(doubt)), first - _FEWEST_DIGITS + 1) if doubt else finest
    return max(finest, supported, first - _FLOAT_DIGITS)


# Plain numbers.


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    return f"{share * 100:.10g}%"


def rough_percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0995 else f"{share:.1%}" if share >= 0.001 else "<0.1%"


def percentile(share: float) -> str:
    return f"p{share * 100:.10g}"


def decimal(number: float) -> str:
    """Without an exponent, as one would type it after `--eps`."""
    return f"{Decimal(f'{number:.6g}'):f}"


def size(count: float) -> str:
    return _format_number(count, NumberStyle("B"))


def duration(seconds: float) -> str:
    """As one would type it after `--window`."""
    seconds = round(seconds, 6)
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds >= length and seconds % length == 0:
            return f"{seconds / length:.10g}{unit}"
    return f"{seconds:.10g}s"
