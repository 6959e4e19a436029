"""The exact grammar of delimited text.

A field that starts with a quote, spaces aside, runs to the closing quote, over delimiters and line ends; two quotes
stand for one. A quote that is not properly closed costs only the line that it is on, not the rows after it.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple


class Record(NamedTuple):
    """The fields of lines `start` up to `end`, from 0. None if the quoting is broken."""

    fields: list[str] | None
    start: int
    end: int


@cache
def _field_pattern(delimiter: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    padding = "" if delimiter == " " else " *+"
    return re.compile(rf'(?:{padding}"((?:[^"]++|"")*+)(")?)?([^{mark}\n]*+)({mark}|\n|\Z)')


def split_records(text: str, delimiter: str, complete: bool) -> Iterator[Record]:
    """The records of whole lines. Unless the text is `complete`, stop before one whose quote is still open."""
    match_field = _field_pattern(delimiter).match
    at = line = 0
    while at < len(text):
        line_end = text.index("\n", at)
        row = text[at:line_end]
        if '"' not in row:
            yield Record(row.split(delimiter), line, line + 1)
            at, line = line_end + 1, line + 1
            continue
        fields: list[str] = []
        end, after = at, delimiter
        while after == delimiter and (match := match_field(text, end)):
            quoted, closed, rest, after = match.groups()
            end = match.end()
            if quoted is None:
                fields.append(rest)
            elif not closed and not complete:
                return
            elif not closed or ("\n" in quoted and rest.strip()):
                after = ""
            else:
                fields.append(quoted.replace('""', '"').replace("\r\n", "\n") + rest)
        if not after:
            end = line_end + 1
        lines = text.count("\n", at, end)
        yield Record(fields if after else None, line, line + lines)
        at, line = end, line + lines


def is_blank(fields: list[str]) -> bool:
    """Whether a row holds nothing but delimiters, spaces or the end-of-file mark of DOS."""
    return not "".join(fields).strip().strip("\x1a")
