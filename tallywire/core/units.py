"""Numbers that carry a unit: 12ms, 1m30s, 0:01:30, 1.5 kB, $19.99, 45%.

Each unit belongs to a dimension, whose values are converted to one base. A currency is a dimension of its own.
This is the one table of units, for options, flags, alert rules and the columns of files alike.
"""

import re
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import limits

_Amount = TypeVar("_Amount", float, NDArray[np.float64])

DURATION = "duration"
SIZE = "size"

# The dimension of a number without a unit.
BARE = ""


class Unit(NamedTuple):
    """A unit is `times / per` of its dimension's base. Dividing by 1000 is exact where multiplying by 0.001 is not."""

    dimension: str
    times: float = 1
    per: float = 1


class Term(NamedTuple):
    """A term is a number, still as text, with the name of its unit."""

    number: str
    unit: str


_NAMES = {
    "ns nanoseconds": Unit(DURATION, per=1e9),
    "us µs μs usec microseconds": Unit(DURATION, per=1e6),
    "ms msec millis milliseconds": Unit(DURATION, per=1e3),
    "s sec secs second seconds": Unit(DURATION),
    "m min mins minute minutes": Unit(DURATION, 60),
    "h hr hrs hour hours": Unit(DURATION, 3600),
    "d day days": Unit(DURATION, 86_400),
    "B By byte bytes": Unit(SIZE),
    "kB KB": Unit(SIZE, 1e3),
    **{f"{prefix}B": Unit(SIZE, 1000**power) for power, prefix in enumerate("MGT", 2)},
    **{f"{prefix}iB": Unit(SIZE, 1024**power) for power, prefix in enumerate("KMGT", 1)},
    **{sign: Unit(sign) for sign in "$€£¥₹%"},
}
UNITS = {name: unit for names, unit in _NAMES.items() for name in names.split()}
TIME_UNITS = {name: unit for name, unit in UNITS.items() if unit.dimension == DURATION}

# As the unit of a metric's values, "m" may be metres.
_PER_SECOND = {name: unit.per / unit.times for name, unit in TIME_UNITS.items() if name != "m"}

BASES = {DURATION: "seconds", SIZE: "bytes (a kB is 1,000)"}

_NUMBER = r"[\d.,](?:[\d.,'’ ]*[\d.,])?(?:[eE][+-]?\d+)?"
_TERM = re.compile(rf"({_NUMBER}) ?({'|'.join(map(re.escape, sorted(UNITS, key=len, reverse=True)))}),? ?", re.ASCII)
_CURRENCY_FIRST = re.compile(rf"([$€£¥₹]) ?(-?{_NUMBER})", re.ASCII)
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:[.,]\d+)?)S)?", re.ASCII)


def split_terms(text: str) -> list[Term]:
    """The terms that add up to a value with a unit. There are none if it is not one."""
    sign = "-" if text.startswith("-") else ""
    text = text.removeprefix(sign or "+")
    if match := _CURRENCY_FIRST.fullmatch(text):
        return [Term(sign + match[2], match[1])]
    if match := _CLOCK.fullmatch(text) or _ISO_DURATION.fullmatch(text):
        parts = zip(match.groups(), ("d", "h", "min", "s"), strict=True)
        # The extra zero keeps the seconds of 0:00:12.345 from looking like thousands.
        return [Term(f"{sign}0{number}", unit) for number, unit in parts if number]
    terms = []
    at = 0
    while match := _TERM.match(text, at):
        terms.append(Term(sign + match[1], match[2]))
        at = match.end()
    adds_up = len(terms) == 1 or all(UNITS[term.unit].dimension == DURATION for term in terms)
    return terms if at == len(text) and adds_up else []


def parse_duration(text: str) -> float | None:
    """The seconds in a duration that a person typed, or None if it is not one. A bare number is seconds.

    A file's column has other rows to show whether 1,500 ms is long or short. This text has none, so it takes no comma
    in a number.
    """
    text = " ".join(text.split())
    if len(text) > limits.DURATION_CHARS:
        return None
    text = re.sub(r"(\d)_*", lambda digit: str(int(digit[1])), text)  # as Python reads 1_000, and digits of any script
    terms = split_terms(text + "s" if re.fullmatch(_NUMBER, text) else text)
    if not terms or UNITS[terms[0].unit].dimension != DURATION:
        return None
    try:
        # Not `convert`: a window is part of a metric's stored definition, in which 700ms is 700 · 0.001 to the bit.
        return sum(float(number) * (UNITS[unit].times / UNITS[unit].per) for number, unit in terms)
    except ValueError:
        return None


def per_second(unit: str | None) -> float:
    """How many of a metric's unit make a second. It is 1 unless that is a unit of time, so durations stay seconds."""
    return _PER_SECOND.get(unit or "s", 1.0)


def convert(value: _Amount, unit: Unit, target: Unit) -> _Amount:
    return value * (unit.times * target.per) / (unit.per * target.times)
