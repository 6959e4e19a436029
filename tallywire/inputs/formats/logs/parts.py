"""What the parsers of all logs share.

A line is split into fields. A column is a field, or a part of one such as the path of a request, and a part is worked
out once for each distinct spelling of its field.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields
from tallywire.inputs.formats.layout import find_column, holds
from tallywire.inputs.formats.logs.wrappers import unwrap_block
from tallywire.inputs.formats.parser import Parser
from tallywire.inputs.model import Text

# What lies between two quotes, where a backslash escapes a quote.
QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'

_REQUEST = re.compile(r"(?P<method>[A-Z][A-Z_-]*+) (?P<url>.+?)(?: (?P<protocol>HTTP/[\d.]+))?", re.ASCII)
_HEADER_GAPS = re.compile(r'[,;|\t"]')

# Blocks double up to this many lines, which are split in a tenth of a second, so a request to stop is seen in time.
_GROWING_BLOCK_LINES = 10_000


def unless_dash(value: str) -> str:
    """Servers write a dash for a value that they do not have."""
    return "" if value == "-" else value


def zero_for_dash(size: str) -> str:
    """Apache writes a dash for a response with no body."""
    return "0" if size == "-" else size


def path_of(url: str) -> str:
    return url.partition("?")[0]


def query_of(url: str) -> str:
    return url.partition("?")[2]


def _request_part(request: str, part: str) -> str:
    return (match[part] or "") if (match := _REQUEST.fullmatch(request)) else ""


REQUEST_PARTS: dict[str, Callable[[str], str]] = {
    "method": lambda request: _request_part(request, "method"),
    "path": lambda request: path_of(_request_part(request, "url")),
    "query": lambda request: query_of(_request_part(request, "url")),
    "protocol": lambda request: _request_part(request, "protocol"),
    "url": lambda request: _request_part(request, "url"),
}


class Part(NamedTuple):
    """A column: the field of the line that holds it, and how to take it from there."""

    field: str
    take: Callable[[str], str] = unless_dash

    def of(self, field: Text) -> Text:
        return Text(field.codes, list(map(self.take, field.values)))


class LineByLineParser(Parser):
    """A parser with no faster way. It still takes large blocks, since each block has a cost at every site."""

    def parse_fast(self, block: Block, numbers: Mapping[str, type]) -> Fields | None:
        fields = self.parse(block)
        fields.fast = fields.used < _GROWING_BLOCK_LINES
        return fields


def clean_line(text: str) -> str:
    """A line without its carriage return, or what the truncating and joining of files leaves before it."""
    return text.lstrip("\0\ufeff").removesuffix("\r")


def lines_of(block: Block) -> list[str]:
    return [clean_line(text) for text in decode(unwrap_block(block.data)).split("\n")[:-1]]


def spelt_in(names: Sequence[str], wanted: str) -> str:
    """A wanted column's name as the log spells it. One that has not been seen yet is taken as given."""
    return names[find_column(wanted, names)] if holds(names, [wanted]) else wanted


def is_header(line: str, wanted: Collection[str]) -> bool:
    """Whether a first line names the wanted columns, as that of a table with a log in one of its columns does."""
    return holds(_HEADER_GAPS.split(line), wanted)
