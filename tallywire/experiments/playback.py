"""A user's own file as a workload.

The file is read once to learn its length and its sites, and again in chunks by each trial. A row that lacks its
site or its value is left out. Sites and items are numbered in the order of the reader's dictionaries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..inputs import Column, ReadOptions, Text, read_chunks
from ..protocols.batch import Ints
from .elements import Elements
from .problems import TrackingProblem


@dataclass(frozen=True)
class DataFile:
    """A file, and how to take sites and elements from it."""

    path: str
    site_column: str | None
    value_column: str | None
    options: ReadOptions


class FileSummary(NamedTuple):
    """How many usable rows, distinct sites and unusable rows a file has."""

    rows: int
    sites: int
    skipped: int


class Playback:
    """One pass over a file. `items` has the text of each item's number."""

    def __init__(self, file: DataFile, problem: TrackingProblem) -> None:
        self.items: dict[str, int] = {}
        self._file = file
        self._site_names: dict[str, int] = {}
        self._skipped = 0
        self._chunks = self._read(problem)
        self._held: tuple[Ints, Elements] = np.empty(0, np.int64), np.empty(0, np.int64)

    def summary(self) -> FileSummary:
        rows = sum(len(sites) for sites, _ in self._chunks)
        if not rows:
            raise InputError(f"{self._file.path!r} has no usable rows")
        return FileSummary(rows, len(self._site_names), self._skipped)

    def take(self, size: int) -> tuple[Ints, Elements]:
        """The sites and the elements of the next rows."""
        sites, elements = self._held
        while len(sites) < size:
            more = next(self._chunks, None)
            if more is None:
                raise InputError(f"{self._file.path!r} is shorter than when it was first read")
            more_sites, more_elements = more
            sites = np.concatenate([sites, more_sites])
            elements = np.concatenate([elements, more_elements])
        self._held = sites[size:], elements[size:]
        return sites[:size], elements[:size]

    def _read(self, problem: TrackingProblem) -> Iterator[tuple[Ints, Elements]]:
        file = self._file
        site = Column(file.site_column, "text") if file.site_column else None
        value = None
        if file.value_column and problem.column:
            value = Column(file.value_column, problem.column)
        columns = list(dict.fromkeys(column for column in (site, value) if column))
        for chunk in read_chunks(file.path, columns, file.options):
            self._skipped += sum(skip.rows for skip in chunk.skipped if skip.column is None)
            if not chunk.rows:
                continue
            blank = np.zeros(chunk.rows, np.int64)
            sites = _numbered(chunk.data[site], self._site_names) if site else blank
            elements = _numbered(chunk.data[value], self.items) if value else blank
            usable = (sites >= 0) & (np.isfinite(elements) if problem.column == "number" else elements >= 0)
            self._skipped += chunk.rows - int(usable.sum())
            yield sites[usable], elements[usable]


def _numbered(data: Text | Elements, numbers: dict[str, int]) -> Elements:
    """Text as numbers, with -1 where it is missing."""
    if not isinstance(data, Text):
        return data
    known = [numbers.setdefault(text, len(numbers)) for text in data.values]
    return np.array([*known, -1])[data.codes]
