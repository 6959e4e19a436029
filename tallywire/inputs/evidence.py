"""What every kind of column shares: how values are weighed as evidence, and how a doubt is raised.

A column is read in three steps. `weigh` looks at each block's values. `decide` says whether the values seen so far can
be read; while they cannot, their rows wait. `read` then converts them. What has been decided is kept for the rest of
the input, and a value that contradicts it is skipped, unless there are so many that the decision must have been wrong.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tallywire.errors import InputError
from tallywire.inputs.fields import quote
from tallywire.inputs.model import Floats, Text

from ..limits import MANY_VALUES, STRAY_SHARE

MISSING = "missing value"
NOT_SCALAR = "an object or array, not one value"
NOT_TEXT = "not valid text (see --encoding)"

# Why values were left out: the indexes of their spellings, for each reason.
Faults = dict[str, list[int]]


class Example(NamedTuple):
    """A value to show in a message."""

    text: str
    line: int


class Ambiguous(InputError):
    """A column has two readings. The message shows a value, and names the flag that settles it."""

    def __init__(self, column: str, example: Example, problem: str) -> None:
        super().__init__(f"line {example.line}, column {quote(column)}: {quote(example.text)} {problem}")


@dataclass
class Cells:
    """One column of one block, as it is spelt. `lines` count from the block's `first_line`."""

    text: Text
    lines: Sequence[int] | NDArray[np.intp]
    first_line: int

    @cached_property
    def rows(self) -> list[int]:
        """How many rows have each spelling."""
        counts: list[int] = np.bincount(self.text.codes, minlength=len(self.text.values)).tolist()
        return counts

    def example(self, index: int) -> Example:
        row = int(np.argmax(self.text.codes == index))
        return Example(self.text.values[index].strip(), self.first_line + int(self.lines[row]))


class Votes(Counter[str]):
    """Rows by the reading that they speak for, with an example of each."""

    def __init__(self) -> None:
        super().__init__()
        self.examples: dict[str, Example] = {}

    def add(self, reading: str, cells: Cells, index: int) -> None:
        self[reading] += cells.rows[index]
        if reading not in self.examples:
            self.examples[reading] = cells.example(index)

    def winner(self) -> str | None:
        """The reading that all rows but a few strays speak for, if there is one."""
        if not self.total():
            return None
        ((reading, rows),) = self.most_common(1)
        return reading if are_strays(self.total() - rows, rows) else None

    def rarest_example(self) -> Example:
        return self.examples[min(reversed(self.examples), key=self.__getitem__)]


def are_strays(odd: int, usual: int) -> bool:
    return odd < usual and odd <= max(1, STRAY_SHARE * usual)


class ColumnReader:
    """Reads one column of one input. `learnt` holds its decisions, for the cursor, and `notes` says them."""

    def __init__(self, name: str, learnt: dict[str, str]) -> None:
        self.name = name
        self.learnt = learnt
        self.notes: list[str] = []
        self._rows = 0
        self._contrary: Counter[str] = Counter()

    def weigh(self, cells: Cells | Floats) -> None:
        """Take a block's values as evidence."""

    def decide(self, *, more_to_come: bool) -> bool:
        """Whether the values so far can be read. False asks for more; raises `Ambiguous` if there is no telling."""
        return True

    def read(self, cells: Cells) -> tuple[Text | Floats, Faults]:
        """A value for each row."""
        raise NotImplementedError

    def read_parsed(self, values: Floats) -> tuple[Floats, dict[str, NDArray[np.bool_]]]:
        """The same for numbers that the format has parsed, with the rows left out for each reason."""
        return values, {MISSING: np.isnan(values)}

    def count_rows(self, rows: int) -> None:
        self._rows += rows

    def _note(self, text: str) -> None:
        self.notes.append(f"column {quote(self.name)} {text}")

    def _check_contrary(self, cells: Cells, indexes: Sequence[int], problem: str) -> None:
        """Refuse to go on if too many values, such as these, contradict a decision."""
        if indexes:
            self._contrary[problem] += sum(cells.rows[index] for index in indexes)
            if self._contrary[problem] >= max(MANY_VALUES, STRAY_SHARE * self._rows):
                raise Ambiguous(self.name, cells.example(indexes[0]), problem)
