"""The W3C extended log format, as IIS and CloudFront write it.

A `#Fields:` line names the columns of the rows after it, and may come again with other names. The latest one is the
layout's `pattern`, so that a cursor remembers it.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.layout import Layout
from tallywire.inputs.formats.logs.parts import LineByLineParser, lines_of, spelt_in, unless_dash

NO_FIELDS = "row before any #Fields line"
WRONG_WIDTH = "row that does not match its #Fields line"

_FIELDS = "#Fields:"
_FIRST_DIRECTIVES = ("#Software:", "#Version:")
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S++)')

# The names of an access log's columns, so that one set of metrics reads both.
_ALIASES = {
    "client": "c-ip",
    "user": "cs-username",
    "method": "cs-method",
    "path": "cs-uri-stem",
    "query": "cs-uri-query",
    "status": "sc-status",
    "bytes": "sc-bytes",
    "referrer": "cs(referer)",
    "agent": "cs(user-agent)",
    "host": "cs-host",
}

# The standard gives time-taken in seconds, and IIS in milliseconds. Each server is known by a field of its own.
_TIME_TAKEN_UNITS = {"x-edge-location": "s", "sc-win32-status": "ms", "sc-substatus": "ms"}


def fits(sample: Sequence[str], wanted: Collection[str]) -> bool:
    """Directives alone count too, since a live log may not have got to its #Fields line yet."""
    for line in sample:
        if line.startswith(_FIELDS):
            return "," not in line  # with commas it is a table, as Exchange writes them
    return sample[0].startswith(_FIRST_DIRECTIVES) and all(line.startswith("#") for line in sample)


def columns(sample: Sequence[str]) -> list[str]:
    names = [name for line in sample if line.startswith(_FIELDS) for name in line.removeprefix(_FIELDS).split()]
    lowered = {name.lower() for name in names}
    aliases = [alias for alias, name in _ALIASES.items() if name in lowered]
    return list({name.lower(): name for name in [*names, *aliases]}.values())


class W3cParser(LineByLineParser):
    """Splits blocks of a W3C log. `time` is a row's date and time together, which the format gives in UTC."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        self._wanted = {name: spelt_in(layout.names, name).lower() for name in wanted}
        unit = next((unit for name, unit in _TIME_TAKEN_UNITS.items() if name in layout.names), None)
        self.units = {name: unit for name, column in self._wanted.items() if unit and column == "time-taken"}

    def parse(self, block: Block) -> Fields:
        texts = lines_of(block)
        rows: list[int] = []
        unreadable: list[tuple[str, int]] = []
        values: dict[str, list[str]] = {name: [] for name in self._wanted}
        section: list[list[str]] = []
        width = len(self._names())
        for line, text in enumerate(texts):
            if text.startswith(_FIELDS):
                self._take(section, values)
                section = []
                self.layout = replace(self.layout, pattern=text.removeprefix(_FIELDS))
                width = len(self._names())
            elif text.startswith("#") or not text.strip():
                continue
            elif len(cells := _split(text, width)) == width:
                section.append(cells)
                rows.append(line)
            else:
                unreadable.append((WRONG_WIDTH if width else NO_FIELDS, line))
        self._take(section, values)
        return Fields({name: encode(values[name]) for name in values}, rows, len(texts), unreadable=unreadable)

    def _names(self) -> list[str]:
        return (self.layout.pattern or "").lower().split()

    def _take(self, section: list[list[str]], values: dict[str, list[str]]) -> None:
        """Add the wanted values of rows that share the present #Fields line."""
        places = {name: place for place, name in enumerate(self._names())}
        for wanted, name in self._wanted.items():
            place = places.get(name, places.get(_ALIASES.get(name, name)))
            if place is None:
                values[wanted] += [""] * len(section)
            elif name == "time" and "date" in places:
                date = places["date"]
                values[wanted] += [f"{cells[date]}T{cells[place]}Z" for cells in section]
            else:
                values[wanted] += [unless_dash(cells[place]) for cells in section]


def _split(text: str, width: int) -> list[str]:
    if "\t" in text:
        return text.split("\t")
    words = text.split()
    # IIS leaves a quote in a value as it is, while others put quotes around values with spaces.
    if '"' not in text or (len(words) == width and ' "' not in text):
        return words
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(text)]
