"""What was found out about a file from its first lines, and how a wanted name finds its column."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from tallywire.errors import InputError
from tallywire.inputs.fields import quote

from ...limits import LISTED_COLUMNS, REMEMBERED_KEY_CHARS, REMEMBERED_KEYS

_GAPS = re.compile(r"[\s_\ufeff]+")


@dataclass(frozen=True)
class Layout:
    """How a file is read. It is plain data, kept in a cursor, so each new field needs a default."""

    format: str
    names: list[str] = field(default_factory=list)
    delimiter: str | None = None
    # The fields of a table's full row, which a trailing delimiter can make more than its names.
    width: int = 0
    # A line with fewer fields than this is not a row.
    fewest: int = 2
    # "double", "backslash" or "none".
    quoting: str = "double"
    # False if the names are merely the numbers of the columns.
    header: bool = True
    # Where a row labelled Total is not data: in the "footer", "anywhere" or "nowhere".
    totals: str = "footer"
    # The decimal mark of each column that showed one in the first rows.
    marks: dict[str, str] = field(default_factory=dict)
    # Whether other text comes before the object on each line of JSON.
    prefixed: bool = False
    # The server's own description of an access log.
    pattern: str | None = None


@dataclass(frozen=True)
class Opening:
    """A layout, the number of lines before the first row, and what was assumed.

    `ignored` has the reason and the line, from 0, for those of these lines that must be reported.
    """

    layout: Layout
    lines: int = 0
    ignored: list[tuple[str, int]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class UnknownColumn(InputError):
    """A wanted column is not in what has been seen of the file."""


def fold(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing and the storage of accents."""
    return _fold(name) if len(name) <= REMEMBERED_KEY_CHARS else _fold.__wrapped__(name)


@lru_cache(maxsize=REMEMBERED_KEYS)
def _fold(name: str) -> str:
    return _GAPS.sub(" ", unicodedata.normalize("NFKC", name).casefold()).strip()


def holds(names: Sequence[str], wanted: Collection[str]) -> bool:
    """Whether some columns are wanted, and all are among the names."""
    return bool(wanted) and {fold(name) for name in wanted} <= {fold(name) for name in names}


def find_column(name: str, names: Sequence[str], advice: str = "") -> int:
    """The place of a wanted column. An exact match wins over a loose one."""
    places = [place for place, real in enumerate(names) if real == name]
    places = places or [place for place, real in enumerate(names) if fold(real) == fold(name)]
    if len(places) > 1:
        raise InputError(f"columns {places[0] + 1} and {places[1] + 1} are both named {quote(name)}; rename one")
    if not places:
        real = [real for real in names if real]
        listed = ", ".join(map(quote, real[:LISTED_COLUMNS])) or "none"
        more = f" and {len(real) - LISTED_COLUMNS} more" if len(real) > LISTED_COLUMNS else ""
        if any("\udc80" <= char <= "\udcff" for char in "".join(real)):
            advice = " (the names are not valid UTF-8; see --encoding)"
        raise UnknownColumn(f"no column {quote(name)}; the columns are {listed}{more}{advice}")
    return places[0]
