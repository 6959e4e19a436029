"""Read numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5.

A column has one decimal mark. It is given, or learnt from the first values that can be read only one way. Until then
a value such as 1,234 is an error and not a guess.
"""

import math
import re
import unicodedata
from decimal import Decimal

import numpy as np

from tallywire.inputs.fields import Ambiguous, Numeral, quote
from tallywire.inputs.limits import MAX_WEIGHT
from tallywire.inputs.model import Floats

MISSING_WORDS = ("", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "\\N")

_MISSING = frozenset(word.casefold() for word in MISSING_WORDS)
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.]")
_NOT_WHOLE = re.compile(r"[^0-9\-]")


def _notation(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last one are the Indian way.
    whole = rf"\d++|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})++|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d++)?", re.ASCII)


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def is_missing(spelling: str) -> bool:
    """Whether this is a usual way to say that there is no number or time."""
    return spelling.strip().casefold() in _MISSING


def is_number(spelling: str) -> bool:
    """Whether this is a number under either decimal mark."""
    text = _tidy(spelling)
    return any(notation.fullmatch(text) for notation in _NOTATIONS.values())


def parse_numbers(
    spellings: list[str], mark: str | None, point_is_usual: bool, whole: bool
) -> tuple[Floats, str | None]:
    """The values, NaN where there is none, and the column's decimal mark as far as it is known.

    `point_is_usual` says that this kind of file never means 1234 by 1.234 unless its other values show it.
    With `whole`, a value too fine or too large for a float to tell from a whole number gives -1.
    """
    if not _NOT_WHOLE.search(joined := "".join(spellings)) or (mark == "." and not _NOT_PLAIN.search(joined)):
        plain = spellings
    else:
        texts = [text if isinstance(text, Numeral) else _tidy(text) for text in spellings]
        mark = mark or _learn_mark(texts, point_is_usual)
        notation, table = _NOTATIONS[mark or "."], _TO_PLAIN[mark or "."]
        plain = [
            text if isinstance(text, Numeral) else text.translate(table) if notation.fullmatch(text) else ""
            for text in texts
        ]
    values = np.fromiter(map(_float, plain), np.float64, len(plain))
    if whole:
        for index, text in enumerate(plain):
            if len(text) > 15 and 1 <= values[index] <= MAX_WEIGHT and Decimal(text) != int(values[index]):
                values[index] = -1
    return values, mark


def _tidy(spelling: str) -> str:
    if not spelling.isascii():
        # Not NFKC as a whole: that would turn 10² into 102.
        spelling = "".join(
            unicodedata.normalize("NFKC", char) if char.isspace() or "！" <= char <= "～" else char for char in spelling
        ).replace("−", "-")
    return spelling.strip().strip("\0")


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _learn_mark(texts: list[str], point_is_usual: bool) -> str | None:
    votes = {".": 0, ",": 0}
    doubtful: list[int] = []
    for index, text in enumerate(texts):
        if "." in text or "," in text:
            marks = ["."] if isinstance(text, Numeral) else [m for m in votes if _NOTATIONS[m].fullmatch(text)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("," in text or not point_is_usual):
                doubtful.append(index)
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if votes[","]:
        index = next(i for i, text in enumerate(texts) if "," in text and is_number(text))
        raise Ambiguous(index, f"{quote(texts[index])} is among both decimal points and commas; choose with --decimal")
    if doubtful:
        text = quote(texts[doubtful[0]])
        raise Ambiguous(doubtful[0], f"{text} may be a fraction or thousands; give --decimal . or --decimal ,")
    return None
