"""Turn a block's fields into the columns that were asked for, and account for every value left out.

Work is done once for each distinct spelling and then spread over the rows. A value is counted once for each reason,
even if its column is read as two kinds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs import code_page
from tallywire.inputs.decimal_mark import MarkEvidence
from tallywire.inputs.evidence import MISSING, Cells, ColumnReader
from tallywire.inputs.fields import Fields, spell
from tallywire.inputs.formats import logs
from tallywire.inputs.formats.layout import Layout, fold
from tallywire.inputs.model import Column, Floats, Skip, Text
from tallywire.inputs.number_column import NumberReader
from tallywire.inputs.numbers import UNGROUPED
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.text_column import TextReader
from tallywire.inputs.time_column import TimeReader

# The decisions about each column, as plain data.
Learnt = dict[str, dict[str, str]]


class Weighed(NamedTuple):
    """A block's columns, which have been taken as evidence and may now wait for a decision."""

    columns: dict[str, Cells | Floats]
    lines: Sequence[int] | NDArray[np.intp]
    first_line: int


@dataclass
class Converted:
    """A block's columns. `samples` has a spelling that could not be used, from each column that has one."""

    data: dict[Column, Text | Floats] = field(default_factory=dict)
    skipped: list[Skip] = field(default_factory=list)
    samples: dict[str | None, str] = field(default_factory=dict)


class Converter:
    """Converts the blocks of one file. `bare_units` has the units that its format states for some columns."""

    def __init__(
        self,
        columns: Sequence[Column],
        options: ReadOptions,
        layout: Layout,
        learnt: Learnt,
        bare_units: Mapping[str, str],
    ) -> None:
        self.learnt = learnt
        self._readers = {
            column: _reader(column, options, layout, learnt.setdefault(column.name, {}), bare_units.get(column.name))
            for column in columns
        }
        # A log may hold any stray byte. In JSON or plain lines it may mean a code page, and in a table it must.
        may_have_code_page = layout.format in ("csv", "jsonl", "lines") and not options.encoding
        self._code_page = code_page.CodePageReader() if may_have_code_page else None
        self._whole = {column.name for column in columns if column.kind == "weight"}
        self._table_items = {column.name for column in columns if column.kind == "text" and layout.format == "csv"}

    def plain_numbers(self) -> dict[str, type]:
        """The columns that a format may parse itself, as float with a decimal point or only as int."""
        types: dict[str, set[type | None]] = {}
        for column, reader in self._readers.items():
            types.setdefault(column.name, set()).add(reader.parsed_as if isinstance(reader, NumberReader) else None)
        return {name: int if int in found else float for name, found in types.items() if None not in found}

    def weigh(self, fields: Fields, first_line: int) -> Weighed:
        columns: dict[str, Cells | Floats] = {}
        for name, raw in fields.columns.items():
            if not isinstance(raw, Text):
                if name not in self._whole or not (raw > np.floor(raw)).any():
                    columns[name] = raw
                    continue
                raw = spell(raw)
            cells = Cells(raw, fields.lines, first_line)
            columns[name] = (
                self._code_page.respell(name, cells, name in self._table_items) if self._code_page else cells
            )
        for column, reader in self._readers.items():
            reader.weigh(columns[column.name])
        return Weighed(columns, fields.lines, first_line)

    def decide(self, *, more_to_come: bool) -> bool:
        """Whether all that was weighed can be converted. Raises `Ambiguous` if the evidence so far cannot tell."""
        return all(reader.decide(more_to_come=more_to_come) for reader in self._readers.values())

    def convert(self, block: Weighed, source: str) -> Converted:
        converted = Converted()
        left_out: dict[tuple[str, str], NDArray[np.bool_]] = {}
        for column, reader in self._readers.items():
            cells = block.columns[column.name]
            reader.count_rows(len(block.lines))
            if isinstance(cells, Cells):
                converted.data[column], faults = reader.read(cells)
                faulty = {reason: _rows_with(cells.text, indexes) for reason, indexes in faults.items()}
                for reason in sorted(faults, key=lambda reason: reason != MISSING):
                    converted.samples[column.name] = cells.text.values[faults[reason][0]]
            else:
                converted.data[column], faulty = reader.read_parsed(cells)
            for reason, rows in faulty.items():
                left_out[column.name, reason] = rows | left_out.get((column.name, reason), False)
        for (name, reason), rows in left_out.items():
            if count := int(np.count_nonzero(rows)):
                first_line = block.first_line + int(block.lines[int(rows.argmax())])
                converted.skipped.append(Skip(source, name, reason, count, first_line))
        return converted

    def take_notes(self) -> list[str]:
        """What has been assumed. A note may come more than once."""
        notes = [code_page.NOTE] if self._code_page and self._code_page.is_used else []
        for reader in self._readers.values():
            notes += reader.notes
            reader.notes.clear()
        return notes


def _reader(
    column: Column, options: ReadOptions, layout: Layout, learnt: dict[str, str], bare_unit: str | None
) -> ColumnReader:
    if column.kind == "text":
        return TextReader(column.name, learnt)
    if column.kind == "time":
        return TimeReader(column.name, learnt, options)
    others = {mark for name, mark in layout.marks.items() if fold(name) != fold(column.name)}
    marks = MarkEvidence(column.name, layout.delimiter, others.pop() if len(others) == 1 else None)
    notation = UNGROUPED if layout.format in logs.NAMES else options.decimal
    return NumberReader(column, learnt, notation, marks, bare_unit)


def _rows_with(text: Text, indexes: list[int]) -> NDArray[np.bool_]:
    chosen = np.zeros(len(text.values), np.bool_)
    chosen[indexes] = True
    return chosen.take(text.codes)
