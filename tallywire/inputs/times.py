"""Read times as people write them, into Unix seconds.

A column has one order of day and month. It is given, or learnt from the first dates that can be read only one way;
until then 01/02/2024 is an error and not a guess. A bare number is Unix time, in the unit that its size implies.
"""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from tallywire.inputs.fields import Ambiguous, quote
from tallywire.inputs.model import Floats
from tallywire.inputs.options import parse_offset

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
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{6})?")
_BARE = re.compile(r"-?\d++(?:[.,]\d++)?(?:[eE]\+?\d++)?")

# As Unix seconds these all fall on 1 January 1970; as a spreadsheet's days they span 1954 to 2091.
_SERIAL_DAYS = (20_000, 70_000)
_SERIAL_EPOCH = datetime(1899, 12, 30)

# The year 5138 in seconds, and 1973 in the next finer unit.
_LARGEST_SECONDS = 1e11


def is_time(spelling: str) -> bool:
    """Whether this has the shape of a date."""
    text = _tidy(spelling)
    return bool(_ISO.fullmatch(spelling.strip())) or any(p.fullmatch(text) for p in (_NUMERIC_DATE, *_CLEAR_DATES))


def parse_times(spellings: list[str], zone: tzinfo, given_order: str | None, learnt: dict[str, str]) -> Floats:
    """The values, NaN where there is none. What the column shows of its habits is kept in `learnt`."""
    texts = [spelling.strip() for spelling in spellings]
    order = given_order or learnt.get("order") or _learn_order(texts)
    if order:
        learnt["order"] = order
    if "unit" not in learnt and (unit := _learn_unit(texts, given_order)):
        learnt["unit"] = unit
    days = learnt.get("unit") == "days"
    return np.fromiter((_parse(text, zone, order, days) for text in texts), np.float64, len(texts))


def _tidy(text: str) -> str:
    return " ".join(text.lower().split()).strip("[]")


def _learn_order(texts: list[str]) -> str | None:
    shown: dict[str, int] = {}
    doubtful = dotted = None
    for index, text in enumerate(texts):
        if not text[:4].isdigit() and (match := _NUMERIC_DATE.fullmatch(_tidy(text))):
            first, second = int(match["day"]), int(match["month"])
            if min(first, second) <= 12 < max(first, second) <= 31:
                shown.setdefault("dmy" if first > 12 else "mdy", index)
            elif match["gap"] == ".":
                dotted = "dmy"
            elif doubtful is None and first != second and 0 < min(first, second) <= max(first, second) <= 12:
                doubtful = index
    if len(shown) == 1:
        return next(iter(shown))
    if shown:
        index = max(shown.values())
        raise Ambiguous(index, f"{quote(texts[index])} swaps the day and month of earlier dates; give --date-order")
    if doubtful is not None:
        advice = "give --date-order dmy or --date-order mdy"
        raise Ambiguous(doubtful, f"{quote(texts[doubtful])} may have the day or the month first; {advice}")
    return dotted


def _learn_unit(texts: list[str], given_order: str | None) -> str | None:
    bare = {index: float(text.replace(",", ".")) for index, text in enumerate(texts) if _BARE.fullmatch(text)}
    if not bare:
        return None
    if not all(_SERIAL_DAYS[0] <= value <= _SERIAL_DAYS[1] for value in bare.values()):
        return "seconds"
    if given_order:
        return "days"
    index = min(bare)
    advice = "give --date-order (either one) to read it so, or write full Unix times"
    raise Ambiguous(index, f"{quote(texts[index])} looks like a spreadsheet's serial date; {advice}")


def _parse(text: str, zone: tzinfo, order: str | None, days: bool) -> float:
    try:
        if _ISO.fullmatch(text):
            try:
                return _seconds(datetime.fromisoformat(text), zone)
            except ValueError:
                pass
        elif match := _COMPACT.fullmatch(text):
            return _seconds(datetime.fromisoformat(f"{match[1]}T{match[2] or '00'}"), zone)
        elif _BARE.fullmatch(text):
            value = float(text.replace(",", "."))
            if days:
                return _seconds(_SERIAL_EPOCH + timedelta(seconds=round(value * 86_400, 3)), zone)
            return next((value / unit for unit in (1, 1e3, 1e6, 1e9) if abs(value) < _LARGEST_SECONDS * unit), math.nan)
        text = _tidy(text)
        if match := _NUMERIC_DATE.fullmatch(text):
            day, month = (match["month"], match["day"]) if order == "mdy" else (match["day"], match["month"])
            return _assemble(match, int(month), int(day), zone)
        for pattern in _CLEAR_DATES:
            if match := pattern.fullmatch(text):
                return _assemble(match, _MONTHS.get(match["month"]) or int(match["month"]), int(match["day"]), zone)
    except (ValueError, OverflowError):
        pass
    return math.nan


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
