"""The exact grammar of delimited text.

A field that starts with a quote, spaces aside, runs to the closing quote, over delimiters and line ends; two quotes
stand for one. Quotes that do not enclose a whole field are text. One that is never closed costs only its own line.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

# What a blank row may consist of, besides delimiters. The last is the end-of-file mark of DOS.
BLANKS = " \t\r\x1a"

_ESCAPE = re.compile(r'\\(["\\])|"(")')


class Dialect(NamedTuple):
    """`quoting` is "double", "backslash" or "none". `width` is the number of fields in a row, or 0 if unknown."""

    delimiter: str
    quoting: str = "double"
    width: int = 0


class Record(NamedTuple):
    """The fields of lines `start` up to `end`, from 0, or None if a quote is not closed.

    `quoting` is the dialect's, unless this record broke its rules and needed another.
    """

    fields: list[str] | None
    start: int
    end: int
    quoting: str


class _Scan(NamedTuple):
    """One record's fields and where it ends. `is_open`: the text ends within a quote."""

    fields: list[str] | None
    end: int
    is_proper: bool
    is_open: bool = False


def split_records(text: str, dialect: Dialect, complete: bool) -> Iterator[Record]:
    """The records of whole lines. Unless the text is `complete`, stop before one whose quote is still open."""
    delimiter, quoting, _ = dialect
    at = line = 0
    while at < len(text):
        line_end = text.index("\n", at) + 1
        row = text[at : line_end - 1]
        if '"' not in row or quoting == "none":
            yield Record(row.split(delimiter), line, line + 1, quoting)
            at = line_end
            line += 1
            continue
        scan = _scan(text, at, delimiter, quoting)
        used = quoting if scan.is_proper else "none"
        if '\\"' in row and not scan.is_proper and (escaped := _scan(text, at, delimiter, "backslash")).is_proper:
            scan = escaped
            used = "backslash"
        elif (scan.fields is None or scan.end > line_end) and _is_whole_tab_row(text, at, dialect, complete):
            scan = _Scan(row.split(delimiter), line_end, is_proper=False)
            used = "none"
        if scan.is_open and not complete:
            return
        end = line_end if scan.fields is None else scan.end
        lines = text.count("\n", at, end)
        yield Record(scan.fields, line, line + lines, used)
        at = end
        line += lines


def is_blank(fields: list[str]) -> bool:
    return not "".join(fields).strip(BLANKS)


def is_rule(fields: list[str]) -> bool:
    """Whether this is a line of dashes, such as database shells draw below the names."""
    joined = "".join(fields)
    return ("---" in joined or "===" in joined) and not joined.strip(BLANKS + "-=+|:")


@cache
def _field_pattern(delimiter: str, quoting: str) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    padding = "" if delimiter == " " else " *+"
    content = r'[^"\\]++|\\.|""' if quoting == "backslash" else r'[^"]++|""'
    return re.compile(rf'(?:{padding}"((?:{content})*+)(")?)?([^{mark}\n]*+)({mark}|\n|\Z)', re.DOTALL)


def _scan(text: str, at: int, delimiter: str, quoting: str) -> _Scan:
    match_field = _field_pattern(delimiter, quoting).match
    fields: list[str] = []
    is_proper = True
    after = delimiter
    while after == delimiter and (match := match_field(text, at)):
        quoted, closed, rest, after = match.groups()
        if quoted is None:
            fields.append(rest)
        elif not closed:
            return _Scan(None, at, is_proper=False, is_open=True)
        elif not rest.strip():
            plain = _ESCAPE.sub(r"\1\2", quoted) if quoting == "backslash" else quoted.replace('""', '"')
            fields.append(plain.replace("\r\n", "\n"))
        elif "\n" in quoted:
            return _Scan(None, at, is_proper=False)
        else:
            fields.append(text[at : match.end(3)])
            is_proper = False
        at = match.end()
    return _Scan(fields, at, is_proper)


def _is_whole_tab_row(text: str, at: int, dialect: Dialect, complete: bool) -> bool:
    """Whether this line and the next each have all the tabs of a row. Values hardly ever hold tabs."""
    if dialect.delimiter != "\t" or dialect.width < 2:
        return False
    middle = text.index("\n", at) + 1
    end = text.find("\n", middle)
    if text.count("\t", at, middle) != dialect.width - 1:
        return False
    return complete if end < 0 else text.count("\t", middle, end) == dialect.width - 1
