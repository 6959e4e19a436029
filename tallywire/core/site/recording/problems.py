"""What recorders could not take, counted without a lock until the collector hands it to the link."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from .... import limits
from ....errors import InvalidValue

CUT_ITEM = f"an item was cut to {limits.ITEM_BYTES:,} bytes, or to valid text"
CUT_LABEL = f"a label was cut to {limits.LABEL_CHARS:,} characters, or to valid text"
OTHER_LABELS = "the coordinator's metric has other labels now, so these were fitted to it"
OTHER_KIND = "the coordinator's metric is of another kind now"
UNFIT = "recorded before the first contact, and not what the coordinator's metric takes"
CLOSED = "recorded after the site had closed"
STALLED = "the site's own thread is stuck, and its buffer is full"

_OTHERS = ("(others)", "too many different names and causes to list")
_PARTICULARS = re.compile(r", not |; ")


def cause_of(error: Exception) -> str:
    """Its message without the value at fault. That may be private, and would make each error a cause of its own."""
    if isinstance(error, InvalidValue):
        return re.sub(r"^there are \d+ .*", "the elements and their weights differ in number", _rule(error))
    return f"reading the input raised {type(error).__name__}"


def _rule(error: InvalidValue) -> str:
    return _PARTICULARS.split(str(error), maxsplit=1)[0]


@dataclass(slots=True)
class Problem:
    """One cause at one metric. Recorders raise only `times`, and the collector only `told`."""

    name: str
    cause: str
    lost: bool  # whether elements were dropped, as opposed to changed or never made
    times: int = 0
    told: int = 0


class Problems:
    """Past the limit, further names and causes share one row."""

    def __init__(self) -> None:
        self.untold = False
        self._rows: dict[tuple[str, str], Problem] = {}

    def add(self, name: str, cause: str, times: int, *, lost: bool) -> bool:
        """Return whether it is the first of its name and cause."""
        key = (name, cause) if (name, cause) in self._rows or len(self._rows) < limits.PROBLEMS else _OTHERS
        fresh = Problem(*key, lost)
        problem = self._rows.setdefault(key, fresh)
        problem.times += times
        self.untold = True
        return problem is fresh

    def waiting(self) -> list[Problem]:
        return [problem for problem in list(self._rows.values()) if problem.times > problem.told]

    def take(self) -> Iterator[tuple[Problem, int]]:
        """Each problem that has happened again, and how often."""
        self.untold = False
        for problem in self.waiting():
            times = problem.times - problem.told
            problem.told += times
            yield problem, times
