"""What a reader is asked for and what it hands back.

Every array of a chunk has one entry for each readable row. An unusable value keeps its row, as -1 or NaN, and is
counted under its column. An unreadable row has no entry, and is counted under the column None.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Column(NamedTuple):
    """A column to read, and what to read it as.

    A weight is a whole number from 0 up, and an amount is a weight that may have a fraction.
    A number that carries a unit is converted to `unit`. An `optional` column may rightly have no value at all.
    """

    name: str
    kind: Literal["text", "number", "weight", "amount", "time"]
    unit: str | None = None
    optional: bool = False


class Text(NamedTuple):
    """Row i holds `values[codes[i]]`, or nothing if its code is -1. The values are distinct."""

    codes: NDArray[np.int32]
    values: list[str]


class Skip(NamedTuple):
    """Rows, or values of one column, that were left out for one reason."""

    source: str
    column: str | None
    reason: str
    rows: int
    first_line: int


@dataclass
class Chunk:
    """Consecutive rows of `source`.

    cursor: resumes after them.
    progress: the bytes of the file on disk so far.
    notes: a sentence for each assumption that these rows were the first to need.
    gaps: a sentence for each part of a log that rotation has put out of reach.
    samples: a value of each column that could not be used, and under None such a line, if there are no rows.
    """

    rows: int
    data: dict[Column, Text | Floats]
    skipped: list[Skip]
    cursor: dict[str, Any]
    progress: int
    source: str = ""
    notes: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    samples: dict[str | None, str] = field(default_factory=dict)

    def text(self, column: Column) -> Text:
        values = self.data[column]
        assert isinstance(values, Text)
        return values

    def floats(self, column: Column) -> Floats:
        values = self.data[column]
        assert not isinstance(values, Text)
        return values


def merge_skips(skips: Iterable[Skip]) -> list[Skip]:
    """Add up the skips of each source, column and reason, in order of first appearance."""
    merged: dict[tuple[str, str | None, str], Skip] = {}
    for skip in skips:
        key = (skip.source, skip.column, skip.reason)
        if (seen := merged.get(key)) is not None:
            skip = skip._replace(rows=seen.rows + skip.rows, first_line=min(seen.first_line, skip.first_line))
        merged[key] = skip
    return list(merged.values())
