"""What sites could not record, by name and cause."""

from typing import Any, NamedTuple

from .. import limits
from .._log import log

_OTHERS = ("(others)", "older problems, and those past the limit of the list")


class Counted(NamedTuple):
    """One problem, over all sites."""

    name: str
    cause: str
    times: int
    last: float  # when it was last reported, in Unix seconds


class Problems:
    """Past the limit, the one that was last reported longest ago joins a row for all others."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], Counted] = {}

    def rows(self) -> list[Counted]:
        """The latest first."""
        return list(reversed(self._rows.values()))

    def add(self, name: str, cause: str, times: int, now: float) -> None:
        if (name, cause) not in self._rows:
            log.warning("something was not recorded", metric=name, cause=cause)
        self._add((name, cause), times, now)
        while len(self._rows) > limits.PROBLEMS:
            oldest = self._rows.pop(next(key for key in self._rows if key != _OTHERS))
            self._add(_OTHERS, oldest.times, oldest.last)

    def clear(self, name: str) -> bool:
        """Return whether there were any."""
        before = len(self._rows)
        self._rows = {key: row for key, row in self._rows.items() if row.name != name}
        return len(self._rows) < before

    def snapshot(self) -> list[tuple[Any, ...]]:
        return [tuple(row) for row in self._rows.values()]

    def restore(self, stored: list[Any]) -> None:
        for name, cause, times, last in stored:
            self._add((str(name), str(cause)), int(times), float(last))

    def _add(self, key: tuple[str, str], times: int, now: float) -> None:
        before = self._rows.pop(key, None)
        self._rows[key] = Counted(*key, min(times + (before.times if before else 0), limits.TOTAL), now)
