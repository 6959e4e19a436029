"""Numbers that carry a unit: 12ms, 1m30s, 0:01:30, 1.5 kB, $19.99, 45%.

Each unit belongs to a dimension, whose values are converted to one base. A currency is a dimension of its own.
"""

import re
from typing import NamedTuple, TypeVar

from .model import Floats

_Amount = TypeVar("_Amount", float, Floats)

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


def convert(value: _Amount, unit: Unit, target: Unit) -> _Amount:
    return value * (unit.times * target.per) / (unit.per * target.times)
