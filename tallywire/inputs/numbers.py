"""How people spell numbers: 1234.5, 1,234.5, 1.234,5, 1 234,5."""

import math
import re
import unicodedata

MISSING_WORDS = ("", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "\\N")

POINT = "."
COMMA = ","
OTHER_MARK = {POINT: COMMA, COMMA: POINT}

# The notation of logs, which has a decimal point and never groups digits.
UNGROUPED = "ungrouped"

_ACCOUNTANTS_MINUS = re.compile(r"\(([$€£¥₹\d][^()]*)\)|(\d[\d., ]*)-")
_MISSING = frozenset(word.casefold() for word in MISSING_WORDS)


def _notation(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last one are the Indian way.
    grouped = rf"|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})++|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}" if group else ""
    return re.compile(rf"[+-]?(?:(?:\d++{grouped})(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d++)?", re.ASCII)


_NOTATIONS = {POINT: _notation(".", ","), COMMA: _notation(",", "."), UNGROUPED: _notation(".", "")}
_TO_PLAIN = {POINT: str.maketrans("", "", ", '’"), COMMA: str.maketrans(",", ".", ". '’"), UNGROUPED: {}}


def is_missing(spelling: str) -> bool:
    """Whether this is a usual way to say that there is no number or time."""
    return spelling.strip().casefold() in _MISSING


def is_number(spelling: str) -> bool:
    """Whether this is a number under either decimal mark."""
    return bool(possible_marks(tidy(spelling)))


def possible_marks(text: str) -> list[str]:
    """The decimal marks under which tidy text is a number."""
    return [mark for mark in (POINT, COMMA) if _NOTATIONS[mark].fullmatch(text)]


def to_plain(text: str, notation: str) -> str:
    """Tidy text as Python spells the number, or "" if it is none in this notation."""
    return text.translate(_TO_PLAIN[notation]) if _NOTATIONS[notation].fullmatch(text) else ""


def to_float(plain: str) -> float:
    try:
        return float(plain)
    except ValueError:
        return math.nan


def tidy(spelling: str) -> str:
    """Without padding, and with ASCII for its spaces, minus signs and full-width digits. (12) and 12- become -12."""
    if not spelling.isascii():
        # Not NFKC as a whole: that would turn 10² into 102.
        spelling = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or "！" <= char <= "～" else char for char in spelling
        ).replace("−", "-")
    text = spelling.strip().strip("\0")
    if text.endswith((")", "-")) and (match := _ACCOUNTANTS_MINUS.fullmatch(text)):
        return "-" + (match[1] or match[2])
    return text
