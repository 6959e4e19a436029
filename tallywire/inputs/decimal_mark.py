"""Decide whether a column's decimal mark is a point or a comma.

A value such as 2,5 or 1,234.5 can be read only one way, and shows the mark. A value such as 1.250 is doubtful: it is
a fraction, or it is a thousand times that. Where too few values show the mark, signs in the rest of the file count too.
"""

from collections import Counter
from collections.abc import Iterable

from tallywire.inputs.evidence import Ambiguous, Cells, Votes
from tallywire.inputs.numbers import COMMA, OTHER_MARK, POINT, possible_marks, tidy

from ..limits import MANY_VALUES, STRAY_SHARE

# The mark that goes with a delimiter. None stands for JSON. Tabs and bars are used with both marks.
_USUAL_MARK = {",": POINT, None: POINT, ";": COMMA}


def mark_shown(spellings: Iterable[str]) -> str | None:
    """The one mark that some values have before their decimals. 10.100.100.100 shows none, though it has a reading."""
    texts = [text for text in map(tidy, spellings) if POINT in text or COMMA in text]
    shown = {mark for text in texts for mark in (POINT, COMMA) if mark in text and possible_marks(text) == [mark]}
    return shown.pop() if len(shown) == 1 else None


class MarkEvidence:
    """What one column's values say. `neighbours` is the mark that the other columns have shown, if they agree."""

    def __init__(self, column: str, delimiter: str | None, neighbours: str | None) -> None:
        self.whole = 0
        self._column = column
        self._usual = _USUAL_MARK.get(delimiter)
        self._neighbours = neighbours
        self._shown = Votes()
        # By the character in doubt.
        self._doubtful = Votes()

    @property
    def is_ample(self) -> bool:
        return self._shown.total() + self._doubtful.total() >= MANY_VALUES

    @property
    def has_doubtful(self) -> bool:
        return bool(self._doubtful)

    def add(self, number: str, cells: Cells, index: int) -> None:
        marks = possible_marks(number)
        if len(marks) == 1:
            self._shown.add(marks[0], cells, index)
        elif marks and (POINT in number or COMMA in number):
            self._doubtful.add(POINT if POINT in number else COMMA, cells, index)
        elif marks:
            self.whole += cells.rows[index]

    def verdict(self) -> str | None:
        """The mark, or None while no value has one."""
        shown = self._shown.winner()
        if self._shown and shown is None:
            problem = "is among both decimal points and commas; choose with --decimal"
            raise Ambiguous(self._column, self._shown.rarest_example(), problem)
        if not self._doubtful or (shown and self._is_enough(self._shown[shown])):
            return shown
        if (separator := self._doubtful.winner()) and (mark := self._by_signs(separator, shown)):
            return mark
        problem = "may be a fraction or thousands; give --decimal . or --decimal ,"
        raise Ambiguous(self._column, next(iter(self._doubtful.examples.values())), problem)

    def note(self, mark: str) -> str | None:
        """What to say of a verdict, unless it is plain to see."""
        name = "a decimal point" if mark == POINT else "a decimal comma"
        if grouped := self._doubtful.examples.get(OTHER_MARK[mark]):
            return f"was read with {name}, so {grouped.text} is in thousands (see --decimal)"
        if (fraction := self._doubtful.examples.get(mark)) and not self._shown[mark]:
            return f"was read with {name}, so {fraction.text} is a fraction (see --decimal)"
        return f"was read with {name} (see --decimal)" if mark == COMMA else None

    def _is_enough(self, showing: int) -> bool:
        doubtful = self._doubtful.total()
        return showing >= min(doubtful, max(MANY_VALUES, STRAY_SHARE * doubtful))

    def _by_signs(self, separator: str, shown: str | None) -> str | None:
        """A fraction needs more signs than thousands have. Thousands need two more, since they are the rarer case."""
        fraction, thousands = separator, OTHER_MARK[separator]
        signs = Counter([self._usual, self._neighbours, shown])
        if self._usual == fraction == POINT:
            # Programs write such files, and they do not group digits with points.
            signs[POINT] += 1
        # A program that writes three decimals every time would have written 980 as 980.000.
        if not self.whole:
            signs[fraction] += 1
        elif self._shown[fraction] < STRAY_SHARE * self._doubtful.total():
            signs[thousands] += 1
        if signs[fraction] > signs[thousands]:
            return fraction
        has_witness = thousands in (shown, self._neighbours) or self._doubtful.total() >= MANY_VALUES
        return thousands if has_witness and signs[thousands] >= signs[fraction] + 2 else None
