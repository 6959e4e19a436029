"""How people spell times, and the Unix seconds that they stand for."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from tallywire.inputs.options import parse_offset

# What a bare number may be, other than a date that a pattern spells.
UNIX = "unix"
SERIAL_DAYS = "days"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}

_CLOCK = (
    r"(?:(?:t|:|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?(?P<offset>[+-][\d:]+)?(?: utc)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NUMERIC_DATE = re.compile(rf"(?P<day>\d\d?)(?P<gap>[-/.]) ?(?P<month>\d\d?)(?P=gap) ?{_YEAR}{_CLOCK}")
_CLEAR_DATES = [
    re.compile(rf"{_WEEKDAY}(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ](?P<month>[a-z]+)[.,]?[-/ ]{_YEAR}{_CLOCK}"),
    re.compile(rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?|[a-z]+)[-/.](?P<day>\d\d?){_CLOCK}"),
    re.compile(rf"{_WEEKDAY}(?P<month>[a-z]+)\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}{_CLOCK}"),
    re.compile(rf"{_WEEKDAY}(?P<month>[a-z]+) (?P<day>\d\d?){_CLOCK} (?P<year>\d{{4}})"),
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d.*)?|\d{8}T\d.*")
# From 20240131 to 20240131120000250. As Unix times these would all fall before 1977 or after 2500.
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:(\d{4}|\d{6})|(\d{6})\.?(\d{3}))?")
_BARE = re.compile(r"-?\d++(?:[.,]\d++)?(?:[eE]\+?\d++)?", re.ASCII)

_SERIAL_EPOCH = datetime(1899, 12, 30)

# The year 5138 in seconds, and 1973 in the next finer unit.
_LARGEST_SECONDS = 1e11


class Habits(NamedTuple):
    """How one column spells its times. `bare` is UNIX, SERIAL_DAYS or a pattern for `strptime`."""

    zone: tzinfo
    order: str | None = None
    bare: str = UNIX


class NumericDate(NamedTuple):
    """The first two numbers of a date such as 01/02/2024, and what separates them."""

    first: int
    second: int
    gap: str


def is_time(spelling: str) -> bool:
    """Whether this has the shape of a date."""
    text = _tidy(spelling)
    return bool(_ISO.fullmatch(spelling.strip())) or any(p.fullmatch(text) for p in (_NUMERIC_DATE, *_CLEAR_DATES))


def is_bare(text: str) -> bool:
    """Whether this is a number, and not one that can only be a date."""
    return bool(_BARE.fullmatch(text)) and not _COMPACT.fullmatch(text)


def numeric_date(text: str) -> NumericDate | None:
    """The parts of a date whose order its shape does not tell."""
    if text[:4].isdigit() or not (match := _NUMERIC_DATE.fullmatch(_tidy(text))):
        return None
    return NumericDate(int(match["day"]), int(match["month"]), match["gap"])


def parse_time(text: str, habits: Habits) -> float:
    """Unix seconds, or NaN."""
    try:
        if _ISO.fullmatch(text):
            try:
                return _seconds(datetime.fromisoformat(text), habits.zone)
            except ValueError:
                pass
        elif match := _COMPACT.fullmatch(text):
            clock = match[2] or (f"{match[3]}.{match[4]}" if match[3] else "00")
            return _seconds(datetime.fromisoformat(f"{match[1]}T{clock}"), habits.zone)
        elif _BARE.fullmatch(text):
            return parse_as(text, habits.bare, habits.zone)
        text = _tidy(text)
        if match := _NUMERIC_DATE.fullmatch(text):
            day, month = (match["month"], match["day"]) if habits.order == "mdy" else (match["day"], match["month"])
            return _assemble(match, int(month), int(day), habits.zone)
        for pattern in _CLEAR_DATES:
            if match := pattern.fullmatch(text):
                month_number = _MONTHS.get(match["month"]) or int(match["month"])
                return _assemble(match, month_number, int(match["day"]), habits.zone)
    except (ValueError, OverflowError):
        pass
    return math.nan


def parse_as(text: str, time_format: str, zone: tzinfo) -> float:
    """Unix seconds, or NaN, for text in the one format that --time-format can name."""
    try:
        if time_format not in (UNIX, SERIAL_DAYS):
            return _seconds(datetime.strptime(text, time_format), zone)
        value = float(text.replace(",", ".")) if _BARE.fullmatch(text) else math.nan
        if time_format == SERIAL_DAYS:
            return _seconds(_SERIAL_EPOCH + timedelta(seconds=round(value * 86_400, 3)), zone)
    except (ValueError, OverflowError):
        return math.nan
    # The size of a Unix time tells its unit: s, ms, µs or ns.
    return next((value / unit for unit in (1, 1e3, 1e6, 1e9) if abs(value) < _LARGEST_SECONDS * unit), math.nan)


def _tidy(text: str) -> str:
    return " ".join(text.lower().split()).strip("[]")


def _assemble(match: re.Match[str], month: int, day: int, zone: tzinfo) -> float:
    year, hour = int(match["year"]), int(match["hour"] or 0)
    if len(match["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if match["half"]:
        if hour > 12:
            return math.nan
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    stated = parse_offset(match["offset"]) if match["offset"] else UTC if match["utc"] else zone
    if stated is None:
        return math.nan
    moment = datetime(year, month, day, hour, int(match["minute"] or 0), int(match["second"] or 0), tzinfo=stated)
    return moment.timestamp() + float((match["fraction"] or "0").replace(",", "."))


def _seconds(moment: datetime, zone: tzinfo) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
