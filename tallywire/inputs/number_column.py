"""Read a column of numbers or weights. It has one decimal mark, and one dimension: durations, sizes, money or none."""

import math
import re
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs import units
from tallywire.inputs.decimal_mark import MarkEvidence
from tallywire.inputs.evidence import MISSING, Ambiguous, Cells, ColumnReader, Example, Faults, Votes, are_strays
from tallywire.inputs.fields import Numeral
from tallywire.inputs.model import Column, Floats
from tallywire.inputs.numbers import COMMA, POINT, UNGROUPED, is_missing, is_number, tidy, to_float, to_plain
from tallywire.inputs.text_column import why_no_value
from tallywire.inputs.units import BARE, UNITS, Unit, split_terms

from ..limits import MANY_VALUES, WEIGHT

NOT_NUMBER = "not a finite number"
OTHER_MARK = "number with the other decimal mark (see --decimal)"
OTHER_UNIT = "number in another kind of unit than its column, or in none (see --unit)"
OUT_OF_RANGE = {"weight": "not a whole number from 0 to 2^53", "amount": "not a number from 0 to 2^53"}

_NOT_PLAIN = re.compile(r"[^0-9eE+\-.]")
_NOT_WHOLE = re.compile(r"[^0-9\-]")
_MIXED_UNITS = "is among numbers with another kind of unit, or none; give --unit, which bare numbers are then in"

# A float tells every number of this many digits from its neighbours.
_EXACT_DIGITS = 15


class NumberReader(ColumnReader):
    """`notation` is the one that a flag or the format fixes. `bare_unit` is what the format says its numbers are in."""

    def __init__(
        self,
        column: Column,
        learnt: dict[str, str],
        notation: str | None,
        marks: MarkEvidence,
        bare_unit: str | None,
    ) -> None:
        super().__init__(column.name, learnt)
        self._out_of_range = OUT_OF_RANGE.get(column.kind)
        self._must_be_whole = column.kind == "weight"
        self._fractions = 0
        self._given_notation = notation
        self._marks = marks
        # What too few values have shown so far. No value that is in doubt is ever read by these.
        self._likely_mark = POINT
        self._likely_dimension = BARE
        self._dimensions = Votes()
        self._has_clear_duration = False
        self._target_name = column.unit or bare_unit
        self._target = UNITS.get(self._target_name or "")
        self._bare_unit = UNITS.get(bare_unit or "", self._target)
        if self._target and self._bare_unit and self._bare_unit.dimension != self._target.dimension:
            self._bare_unit = self._target

    @property
    def parsed_as(self) -> type | None:
        """What a format may parse this column as by itself, without losing evidence: float, int or nothing."""
        if self._notation() == COMMA or (self._dimension() != BARE and not self._target):
            return None
        if self._out_of_range:
            # A float could not show that a weight is just past the limit, nor how a fraction was spelt.
            return int
        return float if self._given_notation or "decimal" in self.learnt else int

    def weigh(self, cells: Cells | Floats) -> None:
        if not isinstance(cells, Cells):
            self._marks.whole += int(np.count_nonzero(~np.isnan(cells)))
            self._dimensions[BARE] += int(np.count_nonzero(np.nan_to_num(cells)))
        elif self._needs_mark() or self._needs_dimension():
            for index, spelling in enumerate(cells.text.values):
                self._weigh_value(spelling, cells, index)

    def decide(self, *, more_to_come: bool) -> bool:
        if self._needs_dimension():
            self._decide_dimension()
        if not self._needs_mark():
            return True
        if more_to_come and self._marks.has_doubtful and not self._marks.is_ample:
            return False
        if mark := self._marks.verdict():
            self._likely_mark = mark
            if self._marks.has_doubtful or self._marks.is_ample:
                self.learnt["decimal"] = mark
            if note := self._marks.note(mark):
                self._note(note)
        return True

    def read(self, cells: Cells) -> tuple[Floats, Faults]:
        spellings = cells.text.values
        values = self._parse(spellings)
        faults: Faults = {}
        for index in np.flatnonzero(~np.isfinite(values)).tolist():
            faults.setdefault(self._why_unusable(spellings[index]), []).append(index)
        if self._out_of_range:
            beyond = self._beyond_weights(spellings, values) + self._stray_fractions(cells, values)
            if beyond:
                faults[self._out_of_range] = beyond
        for indexes in faults.values():
            values[indexes] = np.nan
        if not self._given_notation:
            problem = "has another decimal mark than the values before it; give --decimal"
            self._check_contrary(cells, faults.get(OTHER_MARK, ()), problem)
        if not self._target_name:
            self._check_contrary(cells, faults.get(OTHER_UNIT, ()), _MIXED_UNITS)
        return values.take(cells.text.codes), faults

    def read_parsed(self, values: Floats) -> tuple[Floats, dict[str, NDArray[np.bool_]]]:
        left_out = {MISSING: np.isnan(values)}
        if self._out_of_range:
            left_out[self._out_of_range] = (values < 0) | (values > WEIGHT)
            values = np.where(left_out[self._out_of_range], np.nan, values)
        return self._from_bare(values), left_out

    def _needs_mark(self) -> bool:
        return not self._given_notation and "decimal" not in self.learnt

    def _needs_dimension(self) -> bool:
        return not self._target_name and "dimension" not in self.learnt

    def _notation(self) -> str:
        return self._given_notation or self.learnt.get("decimal", self._likely_mark)

    def _dimension(self) -> str:
        if self._target_name:
            return self._target.dimension if self._target else BARE
        return self.learnt.get("dimension", self._likely_dimension)

    def _weigh_value(self, spelling: str, cells: Cells, index: int) -> None:
        text = tidy(spelling)
        if text.isdigit():
            self._marks.whole += cells.rows[index]
        elif terms := split_terms(text):
            self._dimensions.add(UNITS[terms[0].unit].dimension, cells, index)
            self._has_clear_duration |= any(term.unit != "m" for term in terms)
            self._marks.add(terms[-1].number, cells, index)
            return
        elif not is_number(text):
            return
        elif not isinstance(spelling, Numeral):
            self._marks.add(text, cells, index)
        # Zero is the same in every unit.
        if text.strip("+-0.,"):
            self._dimensions.add(BARE, cells, index)

    def _decide_dimension(self) -> None:
        dimension = self._dimensions.winner()
        if dimension is None:
            if self._dimensions.total():
                raise Ambiguous(self.name, self._example_with_unit(), _MIXED_UNITS)
            return
        if dimension == units.DURATION and not self._has_clear_duration:
            problem = "may be minutes, metres or millions; give --unit s to read it as a duration"
            raise Ambiguous(self.name, self._example_with_unit(), problem)
        self._likely_dimension = dimension
        if self._dimensions.total() >= MANY_VALUES:
            self.learnt["dimension"] = dimension
        if dimension != BARE:
            self._note(f"has units, and was read in {units.BASES.get(dimension, dimension)} (see --unit)")

    def _example_with_unit(self) -> Example:
        return next(example for dimension, example in self._dimensions.examples.items() if dimension != BARE)

    def _parse(self, spellings: list[str]) -> Floats:
        notation = self._notation()
        takes_bare = self._dimension() == BARE or self._target is not None
        joined = "".join(spellings)
        if takes_bare and not (_NOT_WHOLE if notation == COMMA else _NOT_PLAIN).search(joined):
            values = np.fromiter(map(to_float, spellings), np.float64, len(spellings))
            if all(is_missing(spellings[index]) for index in np.flatnonzero(np.isnan(values)).tolist()):
                return self._from_bare(values)
        plain = [text if isinstance(text, Numeral) else to_plain(tidy(text), notation) for text in spellings]
        values = self._from_bare(np.fromiter(map(to_float, plain), np.float64, len(plain)))
        with_units = np.flatnonzero(np.isnan(values)).tolist()
        if not takes_bare:
            values[values != 0] = np.nan
        for index in with_units:
            values[index] = self._parse_with_unit(tidy(spellings[index]), notation)
        return values

    def _from_bare(self, values: Floats) -> Floats:
        if self._bare_unit is None or self._target is None or self._bare_unit == self._target:
            return values
        return units.convert(values, self._bare_unit, self._target)

    def _parse_with_unit(self, text: str, notation: str) -> float:
        terms = split_terms(text)
        if not terms or UNITS[terms[0].unit].dimension != self._dimension():
            return math.nan
        target = self._target or Unit(self._dimension())
        return sum(units.convert(to_float(to_plain(number, notation)), UNITS[unit], target) for number, unit in terms)

    def _why_unusable(self, spelling: str) -> str:
        if reason := why_no_value(spelling):
            return reason
        text = tidy(spelling)
        terms = split_terms(text)
        number = terms[-1].number if terms else text
        if not to_plain(number, self._notation()):
            return OTHER_MARK if is_number(number) and self._notation() != UNGROUPED else NOT_NUMBER
        dimension = UNITS[terms[0].unit].dimension if terms else BARE
        is_finite = math.isfinite(to_float(to_plain(number, self._notation())))
        return OTHER_UNIT if is_finite and dimension != self._dimension() else NOT_NUMBER

    def _beyond_weights(self, spellings: list[str], values: Floats) -> list[int]:
        beyond = np.isfinite(values) & ((values < 0) | (values > WEIGHT))
        for index in np.flatnonzero(values == WEIGHT).tolist():
            plain = to_plain(tidy(spellings[index]), self._notation())
            beyond[index] = len(plain) > _EXACT_DIGITS and Decimal(plain) > WEIGHT
        indexes: list[int] = np.flatnonzero(beyond).tolist()
        return indexes

    def _stray_fractions(self, cells: Cells, values: Floats) -> list[int]:
        """The weights that are not whole. Skipping more than a few would change the answers, so that is refused."""
        indexes: list[int] = np.flatnonzero(values > np.floor(values)).tolist() if self._must_be_whole else []
        self._fractions += sum(cells.rows[index] for index in indexes)
        if indexes and not are_strays(self._fractions, self._rows - self._fractions):
            problem = "is not whole, as a --weight at a site must be; use a smaller unit, or `tallywire run`"
            raise Ambiguous(self.name, cells.example(indexes[0]), problem)
        return indexes
