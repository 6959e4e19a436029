"""Rows split into fields but not yet understood: what every format gives to `convert`.

A column is its distinct spellings and a code for each row, so that each spelling is examined once. An absent value is
spelt "". A format that has already parsed a column of numbers gives floats instead, with NaN for the missing ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs.limits import QUOTED_CHARACTERS
from tallywire.inputs.model import Floats, Text

# Stands for a JSON object or array. No usable text is equal to it, since it holds a lone surrogate.
NESTED = "\ud800nested"


class Numeral(str):
    """A number whose format fixes its notation, whatever --decimal says."""

    __slots__ = ()


class Ambiguous(Exception):
    """A spelling has two readings. The message says so, and names the flag that settles it."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


@dataclass
class Fields:
    """The rows in the first `used` lines of a block. Lines count from 0 at the start of the block."""

    columns: dict[str, Text | Floats]
    lines: Sequence[int] | NDArray[np.intp]
    used: int
    left: int = 0
    unreadable: list[tuple[str, int]] = field(default_factory=list)
    fast: bool = False


def encode(spellings: Iterable[str]) -> Text:
    """Dictionary-encode one column."""
    index: dict[str, int] = {}
    codes = [index.setdefault(spelling, len(index)) for spelling in spellings]
    return Text(np.array(codes, np.int32), list(index))


def quote(text: str) -> str:
    """A file's text, made safe and short for a message."""
    return repr(text if len(text) <= QUOTED_CHARACTERS else text[:QUOTED_CHARACTERS] + "...")
