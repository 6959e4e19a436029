"""Read a column of times. It has one order of day and month, and one meaning for a bare number."""

import math
import time
from datetime import UTC, timedelta, timezone

import numpy as np

from tallywire.inputs.evidence import Ambiguous, Cells, ColumnReader, Faults, Votes
from tallywire.inputs.model import Floats
from tallywire.inputs.options import ReadOptions, find_zone
from tallywire.inputs.text_column import why_no_value
from tallywire.inputs.times import SERIAL_DAYS, UNIX, Habits, is_bare, numeric_date, parse_as, parse_time

from ..limits import MANY_VALUES

NOT_TIME = "not a date or time"
OTHER_ORDER = "date with the day and month in the other order (see --date-order)"

_OTHER = {"dmy": "mdy", "mdy": "dmy"}
_SAID = {"dmy": "the day first", "mdy": "the month first"}
_SWAPPED = "swaps the day and month of other dates; give --date-order"

# Dates that lie this many times closer together under one order are a sign of that order.
_MUCH_CLOSER = 3

# A Unix time from 1990 to a year from now is believed. Outside that, a number that also spells a date is suspect.
_EARLIEST_BELIEVED = 631_152_000
_YEAR_SECONDS = 365 * 86_400

# As Unix seconds these all fall on 1 January 1970; as a spreadsheet's days they span 1954 to 2091.
_SERIAL_RANGE = (20_000, 70_000)

# Dates in digits alone, by their length. With a century they are clear; without one, the parts may be in any order.
_WITH_CENTURY = {4: "%Y", 6: "%Y%m", 10: "%Y%m%d%H"}
_WITHOUT_CENTURY = {6: "%y%m%d", 8: "%d%m%Y", 10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_UNCLEAR = "unclear"


class TimeReader(ColumnReader):
    """Gives Unix seconds."""

    def __init__(self, name: str, learnt: dict[str, str], options: ReadOptions) -> None:
        super().__init__(name, learnt)
        self._options = options
        self._zone = find_zone(options.timezone)
        self._shown = Votes()
        # By what separates the numbers.
        self._doubtful = Votes()
        self._earliest = dict.fromkeys(_OTHER, math.inf)
        self._latest = dict.fromkeys(_OTHER, -math.inf)
        self._likely_order: str | None = None
        self._bare = Votes()
        self._has_checked_zone = options.timezone is not None

    def weigh(self, cells: Cells | Floats) -> None:
        if not isinstance(cells, Cells) or self._options.time_format:
            return
        for index, text in enumerate(map(str.strip, cells.text.values)):
            if text[4:5] == "-" and text[:4].isdigit():
                continue
            if self._needs_order():
                self._weigh_order(text, cells, index)
            if "unit" not in self.learnt and is_bare(text):
                self._bare.add(_likely_meaning(text), cells, index)

    def decide(self, *, more_to_come: bool) -> bool:
        is_thin = self._shown.total() < MANY_VALUES and set(self._doubtful) - {"."}
        if self._needs_order():
            if self._shown and is_thin and more_to_come:
                return False
            self._decide_order()
        if self._bare and "unit" not in self.learnt:
            self.learnt["unit"] = self._decide_bare()
        return True

    def read(self, cells: Cells) -> tuple[Floats, Faults]:
        texts = list(map(str.strip, cells.text.values))
        order = self._options.date_order or self.learnt.get("order", self._likely_order)
        # The first release called Unix time "seconds".
        habits = Habits(self._zone, order, self.learnt.get("unit", UNIX).replace("seconds", UNIX))
        values = np.fromiter((self._parse(text, habits) for text in texts), np.float64, len(texts))
        swapped = habits._replace(order=_OTHER.get(order or ""))
        faults: Faults = {}
        for index in np.flatnonzero(np.isnan(values)).tolist():
            reason = NOT_TIME if math.isnan(self._parse(texts[index], swapped)) else OTHER_ORDER
            faults.setdefault(why_no_value(texts[index]) or reason, []).append(index)
        if not self._options.date_order:
            self._check_contrary(cells, faults.get(OTHER_ORDER, ()), _SWAPPED)
        if not self._has_checked_zone and not np.isnan(values).all():
            self._check_zone(texts[int(np.argmin(np.isnan(values)))], habits)
        return values.take(cells.text.codes), faults

    def _parse(self, text: str, habits: Habits) -> float:
        given = self._options.time_format
        return parse_as(text, given, habits.zone) if given else parse_time(text, habits)

    def _check_zone(self, text: str, habits: Habits) -> None:
        self._has_checked_zone = True
        if self._parse(text, habits) != self._parse(text, habits._replace(zone=timezone(timedelta(hours=1)))):
            self._note("names no time zone, and was read as UTC (see --timezone)")

    def _needs_order(self) -> bool:
        return not self._options.date_order and "order" not in self.learnt

    def _weigh_order(self, text: str, cells: Cells, index: int) -> None:
        if (date := numeric_date(text)) is None or date.first == date.second:
            return
        smaller, larger = sorted((date.first, date.second))
        if not (0 < smaller <= 12 and larger <= 31):
            return
        if larger > 12:
            self._shown.add("dmy" if date.first > 12 else "mdy", cells, index)
            return
        self._doubtful.add(date.gap, cells, index)
        for order in _OTHER:
            seconds = parse_time(text, Habits(UTC, order))
            self._earliest[order] = min(self._earliest[order], seconds)
            self._latest[order] = max(self._latest[order], seconds)

    def _decide_order(self) -> None:
        order = self._shown.winner()
        if self._shown and order is None:
            raise Ambiguous(self.name, self._shown.rarest_example(), _SWAPPED)
        if order is None and set(self._doubtful) == {"."}:
            # Whoever writes dates with dots puts the day first.
            order = "dmy"
        elif self._doubtful and (order is None or self._may_be_strays(order)):
            problem = "may have the day or the month first; give --date-order dmy or --date-order mdy"
            raise Ambiguous(self.name, next(iter(self._doubtful.examples.values())), problem)
        if order is not None:
            self._likely_order = order
            if self._doubtful or self._shown.total() >= MANY_VALUES:
                self.learnt["order"] = order
            self._note(f"was read with {_SAID[order]} (see --date-order)")

    def _may_be_strays(self, order: str) -> bool:
        """Whether few dates show this order, while the doubtful ones do not clearly look better for it."""
        showing, doubtful = self._shown[order], self._doubtful.total()
        if showing >= min(doubtful, MANY_VALUES):
            return False
        own, other = (self._latest[name] - self._earliest[name] for name in (order, _OTHER[order]))
        if _MUCH_CLOSER * own < other:
            return False
        return _MUCH_CLOSER * other < own or showing * MANY_VALUES < doubtful

    def _decide_bare(self) -> str:
        meaning = self._bare.winner() or UNIX
        if meaning == _UNCLEAR:
            pattern = _WITHOUT_CENTURY[len(self._bare.examples[meaning].text)]
            problem = f"may be a date or a Unix time; give a --time-format such as {pattern}, or unix"
            raise Ambiguous(self.name, self._bare.examples[meaning], problem)
        if meaning == SERIAL_DAYS and not self._options.date_order:
            problem = "looks like a spreadsheet's serial date; give --time-format days (or a --date-order), or unix"
            raise Ambiguous(self.name, self._bare.examples[meaning], problem)
        said = {UNIX: "Unix time", SERIAL_DAYS: "a spreadsheet's days"}.get(meaning, meaning)
        self._note(f"has bare numbers, which were read as {said} (see --time-format)")
        return meaning


def _likely_meaning(number: str) -> str:
    seconds = parse_as(number, UNIX, UTC)
    if _EARLIEST_BELIEVED <= seconds <= time.time() + _YEAR_SECONDS:
        return UNIX
    if _SERIAL_RANGE[0] <= seconds <= _SERIAL_RANGE[1]:
        return SERIAL_DAYS
    if number.startswith(("19", "20")) and _spells(number, _WITH_CENTURY.get(len(number))):
        return _WITH_CENTURY[len(number)]
    is_month_first = len(number) == len("mmddyyyy") and _spells(number, "%m%d%Y")
    return _UNCLEAR if is_month_first or _spells(number, _WITHOUT_CENTURY.get(len(number))) else UNIX


def _spells(number: str, pattern: str | None) -> bool:
    return pattern is not None and not math.isnan(parse_as(number, pattern, UTC))
