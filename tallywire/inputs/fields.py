"""Rows split into fields but not yet understood: what every format gives to `convert`.

A column is its distinct spellings and a code for each row, so that each spelling is examined once. An absent value is
spelt "". A format that has already parsed a column of numbers gives floats instead, with NaN for the missing ones.
"""

import array
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.model import Floats, Text

from ..limits import QUOTED_CHARACTERS

# Stands for a JSON object or array. No usable text is equal to it, since it holds a lone surrogate.
NESTED = "\ud800nested"

_Value = TypeVar("_Value", bound=Hashable)


class Numeral(str):
    """A number whose format fixes its notation, whatever --decimal says."""

    __slots__ = ()


@dataclass
class Fields:
    """The rows in the first `used` lines of a block, which has `left` more. Lines count from 0 at its start.

    lines: the line of each row.
    unreadable: the reason and the line of each row that was left out.
    fast: whether a fast path read the block, so that the next one may be larger.
    notes: what was assumed in reading it.
    """

    columns: dict[str, Text | Floats]
    lines: Sequence[int] | NDArray[np.intp]
    used: int
    left: int = 0
    unreadable: list[tuple[str, int]] = field(default_factory=list)
    fast: bool = False
    notes: list[str] = field(default_factory=list)


def encode(spellings: Iterable[str]) -> Text:
    """Dictionary-encode one column."""
    return Text(*codes_of(spellings))


def spell(numbers: Floats) -> Text:
    """Numbers that a format has parsed, as text again."""
    return encode("" if math.isnan(number) else Numeral(number) for number in numbers.tolist())


def codes_of(values: Iterable[_Value]) -> tuple[NDArray[np.int32], list[_Value]]:
    """A code for each value, and the distinct values in order of appearance. No Python code runs for each value."""
    index: dict[_Value, int] = defaultdict(itertools.count().__next__)
    # An unsigned array takes a list of integers twice as fast as numpy does.
    codes = array.array("I", list(map(index.__getitem__, values)))
    return np.frombuffer(codes, np.int32), list(index)


def quote(text: str) -> str:
    """A file's text, made safe and short for a message."""
    return repr(text if len(text) <= QUOTED_CHARACTERS else text[:QUOTED_CHARACTERS] + "...")
