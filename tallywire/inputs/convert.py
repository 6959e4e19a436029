"""Turn a block's fields into the columns that were asked for, and account for every value left out.

Work is done once for each distinct spelling and then spread over the rows. A value is counted once for each reason,
even if its column is read as two kinds.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tallywire.errors import InputError
from tallywire.inputs.fields import NESTED, Ambiguous, Fields, quote
from tallywire.inputs.limits import MAX_TEXT_BYTES, MAX_WEIGHT
from tallywire.inputs.model import Column, Floats, Skip, Text
from tallywire.inputs.numbers import is_missing, is_number, parse_numbers
from tallywire.inputs.options import ReadOptions, find_zone
from tallywire.inputs.times import parse_times

MISSING = "missing value"
NOT_SCALAR = "an object or array, not one value"
TEXT_TOO_LONG = f"text longer than {MAX_TEXT_BYTES:,} bytes"
NOT_TEXT = "not valid text (see --encoding)"
NOT_NUMBER = "not a finite number"
OTHER_MARK = "number with the other decimal mark (see --decimal)"
NOT_WEIGHT = "not a whole number from 0 to 2^53"
NOT_TIME = "not a date or time"

_SURROGATE = re.compile("[\ud800-\udfff]")

# Why values were left out: the indexes of the spellings, for each reason.
Faults = dict[str, list[int]]


class Converter:
    """Converts the blocks of one input. `learnt` is plain data: each column's notation, as far as it has shown it."""

    def __init__(self, columns: Sequence[Column], options: ReadOptions, learnt: dict[str, dict[str, str]]) -> None:
        self.learnt = {name: dict(habits) for name, habits in learnt.items()}
        self._columns = list(dict.fromkeys(columns))
        self._options = options
        self._zone = find_zone(options.timezone)

    def plain_numbers(self, delimiter: str | None) -> set[str]:
        """The columns that a format may parse itself, with a decimal point."""
        others = {name for name, kind in self._columns if kind != "number"}
        usual = "." if delimiter == "," else None
        return {name for name, _ in self._columns if name not in others and (self._mark(name) or usual) == "."}

    def convert(
        self, fields: Fields, source: str, first_line: int, delimiter: str | None
    ) -> tuple[dict[Column, Text | Floats], list[Skip]]:
        """The columns and their skips. `delimiter` is None unless the fields come from a table."""
        data: dict[Column, Text | Floats] = {}
        left_out: dict[tuple[str, str], NDArray[np.bool_]] = {}
        for column in self._columns:
            raw = fields.columns[column.name]
            if not isinstance(raw, Text):
                data[column], left_out[column.name, MISSING] = raw, np.isnan(raw)
                if self._mark(column.name) is None and (raw > np.floor(raw)).any():
                    self.learnt.setdefault(column.name, {})["decimal"] = "."
                continue
            try:
                data[column], faults = self._convert(column, raw, delimiter)
            except Ambiguous as doubt:
                line = first_line + fields.lines[int(np.argmax(raw.codes == doubt.index))]
                raise InputError(f"line {line}, column {quote(column.name)}: {doubt}") from None
            for reason, indexes in faults.items():
                faulty = np.zeros(len(raw.values), np.bool_)
                faulty[indexes] = True
                left_out[column.name, reason] = faulty.take(raw.codes) | left_out.get((column.name, reason), False)
        return data, [
            Skip(source, name, reason, count, first_line + int(fields.lines[int(rows.argmax())]))
            for (name, reason), rows in left_out.items()
            if (count := int(np.count_nonzero(rows)))
        ]

    def _mark(self, name: str) -> str | None:
        return self._options.decimal or self.learnt.get(name, {}).get("decimal")

    def _convert(self, column: Column, raw: Text, delimiter: str | None) -> tuple[Text | Floats, Faults]:
        if column.kind == "text":
            text, faults = _clean_text(raw)
            # A log may hold any stray byte, but in a table it means a code page, which would spoil many items.
            if NOT_TEXT in faults and delimiter and not self._options.encoding:
                index = faults[NOT_TEXT][0]
                shown = quote(_SURROGATE.sub("?", raw.values[index]))
                advice = "name the file's code page, as in --encoding cp1252, or skip such values with --encoding utf-8"
                raise Ambiguous(index, f"{shown} is not valid UTF-8; {advice}")
            return text, faults
        learnt = self.learnt.setdefault(column.name, {})
        if column.kind == "time":
            values = parse_times(raw.values, self._zone, self._options.date_order, learnt)
        else:
            # Semicolons are the sign of a locale that writes decimal commas.
            values, mark = parse_numbers(raw.values, self._mark(column.name), delimiter != ";", column.kind == "weight")
            if mark:
                learnt["decimal"] = mark
        unusable = ~np.isfinite(values)
        if column.kind == "weight":
            unusable |= (values < 0) | (values > MAX_WEIGHT) | (values != np.floor(values))
        faults = {}
        for index in np.flatnonzero(unusable).tolist():
            faults.setdefault(_why_unusable(raw.values[index], values[index], column.kind), []).append(index)
        values[unusable] = np.nan
        return values.take(raw.codes), faults


def _why_unusable(spelling: str, value: float, kind: str) -> str:
    if is_missing(spelling):
        return MISSING
    if spelling == NESTED:
        return NOT_SCALAR
    if _SURROGATE.search(spelling):
        return NOT_TEXT
    if kind == "time":
        return NOT_TIME
    if np.isnan(value) and is_number(spelling):
        return OTHER_MARK
    return NOT_WEIGHT if kind == "weight" else NOT_NUMBER


def _clean_text(raw: Text) -> tuple[Text, Faults]:
    items: dict[str, int] = {}
    codes: list[int] = []
    faults: Faults = {}
    for index, spelling in enumerate(raw.values):
        item = spelling.strip()
        size, fault = len(item), None
        if not item.isascii():
            if _SURROGATE.search(item):
                fault = NOT_SCALAR if item == NESTED else NOT_TEXT
            else:
                # The two ways to store an accent look the same, and must not be two items.
                item = unicodedata.normalize("NFC", item)
                size = len(item.encode())
        if fault is None and 0 < size <= MAX_TEXT_BYTES:
            codes.append(items.setdefault(str(item), len(items)))
        else:
            codes.append(-1)
            faults.setdefault(fault or (TEXT_TOO_LONG if size else MISSING), []).append(index)
    unchanged = len(items) == len(codes)
    return Text(raw.codes if unchanged else np.array(codes, np.int32).take(raw.codes), list(items)), faults
