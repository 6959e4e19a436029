"""Apache and nginx access logs in the common and combined formats, with anything before them and after them.

A line counts if it reaches its status. A later field that is absent or cut short is missing, as is a `-`, except that
a size of `-` is 0. Values keep the server's escapes.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.layout import Layout, fold, holds
from tallywire.inputs.formats.logs import access_fields as open_ended
from tallywire.inputs.formats.logs.access_fast import SIZE_DIGITS, RegularLines
from tallywire.inputs.formats.logs.parts import (
    QUOTED,
    REQUEST_PARTS,
    Part,
    clean_line,
    is_header,
    lines_of,
    zero_for_dash,
)
from tallywire.inputs.formats.logs.spans import interleave
from tallywire.inputs.formats.logs.wrappers import unwrap_block
from tallywire.inputs.formats.parser import Parser
from tallywire.inputs.model import Floats, Text

from ....limits import LISTED_COLUMNS, SAMPLE_ROWS

NOT_ACCESS = "not an access-log line"

# Values of --log-format that name a stock format, which needs no help to be read.
NICKNAMES = ("common", "combined", "vhost_combined", "main")

_FROM_TIME = re.compile(
    rf' \[(?P<time>[^\[\]"]{{1,64}}+)\] "(?P<request>{QUOTED})" (?P<status>\d{{3}}|-)(?!\S)'
    rf'(?: (?P<bytes>\d++|-)(?!\S)(?: "(?P<referrer>{QUOTED})"(?: "(?P<agent>{QUOTED})")?)?(?P<extra>.*))?',
    re.ASCII,
)
_POSITION = re.compile(r"extra[. ]?([1-9]\d{0,3})")

_COLUMNS = {
    "client": Part("head", lambda head: open_ended.read_head(head).client),
    "user": Part("head", lambda head: open_ended.read_head(head).user),
    "time": Part("time"),
    **{name: Part("request", take) for name, take in REQUEST_PARTS.items()},
    "status": Part("status"),
    "bytes": Part("bytes", zero_for_dash),
    "referrer": Part("referrer"),
    "agent": Part("agent"),
    "request": Part("request"),
    "ident": Part("head", lambda head: open_ended.read_head(head).ident),
}
# These are listed only for a log that has them.
_OPTIONAL_COLUMNS = {
    "host": Part("head", lambda head: open_ended.read_head(head).host),
    "forwarded_for": Part("extra", open_ended.forwarded_for),
    "request_time": Part("extra", open_ended.request_time),
    "extra": Part("extra", open_ended.whole_extra),
}
_NAMED_PARTS = {fold(name): part for name, part in (_COLUMNS | _OPTIONAL_COLUMNS).items()}


def fits(sample: Sequence[str], wanted: Collection[str]) -> bool:
    """A container's log may begin with more notices than requests, so the wanted columns count as evidence too."""
    requests = sum(_FROM_TIME.search(line) is not None for line in sample)
    if not requests or is_header(sample[0], wanted):
        return False
    return 2 * requests >= len(sample) or holds(columns(sample), wanted)


def columns(sample: Sequence[str]) -> list[str]:
    matches = [match for line in sample if (match := _FROM_TIME.search(line))]
    names = list(_COLUMNS)
    for name, part in _OPTIONAL_COLUMNS.items():
        if any(part.take(_field(match, part.field)) for match in matches[:SAMPLE_ROWS]):
            names.append(name)
    for rest in dict.fromkeys(_field(match, "extra") for match in matches):
        for place, extra in zip(range(1, LISTED_COLUMNS), open_ended.read_extras(rest), strict=False):
            is_taken = fold(extra.key) in _NAMED_PARTS and extra.key not in open_ended.REQUEST_TIME_KEYS
            names.append(f"extra.{extra.key or place}" if is_taken or not extra.key else extra.key)
    return list(dict.fromkeys(names))


def is_standard(name: str) -> bool:
    """Whether a column can be asked of any access log, even if its first lines have no value for it."""
    return holds([*_COLUMNS, "host", "forwarded_for", "extra"], [name]) or fold(name).startswith("extra")


def _part(name: str, known: Sequence[str]) -> Part:
    if match := _POSITION.fullmatch(fold(name)):
        return Part("extra", partial(open_ended.extra_at, place=int(match[1])))
    only_a_key = holds(known, [f"extra.{name}"]) and not holds(known, [name])
    if fold(name) in _NAMED_PARTS and not only_a_key:
        return _NAMED_PARTS[fold(name)]
    return Part("extra", partial(open_ended.extra_named, key=name.removeprefix("extra.")))


def _field(match: re.Match[str], field: str) -> str:
    return match.string[: match.start()] if field == "head" else match[field] or ""


def _small_sizes(sizes: Text) -> Floats | None:
    """None if one is too long for a float to hold exactly."""
    if any(len(size) > SIZE_DIGITS for size in sizes.values):
        return None
    return np.array([float(size or "nan") for size in sizes.values]).take(sizes.codes)


class AccessParser(Parser):
    """Splits blocks of an access log."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        self._parts = {name: _part(name, layout.names) for name in wanted}
        timed = [name for name, part in self._parts.items() if part is _OPTIONAL_COLUMNS["request_time"]]
        self.units = {name: "s" for name in wanted if name in timed or name in open_ended.REQUEST_TIME_KEYS}
        if timed and "extra.1" in layout.names and "rt" not in layout.names:
            self.notes.append("request_time is taken to be the first fraction after the agent (see --log-format)")

    def parse(self, block: Block) -> Fields:
        texts = lines_of(block)
        return self._parse_lines(texts, range(len(texts)))

    def parse_fast(self, block: Block, numbers: Mapping[str, type]) -> Fields | None:
        regular = RegularLines(unwrap_block(block.data))
        if 2 * len(regular.other_lines) > regular.count:
            return None
        others = [clean_line(decode(line)) for line in regular.other_texts()]
        fields = self._parse_lines(others, regular.other_lines.tolist())
        other_rows = np.array(fields.lines, np.intp)
        is_row = regular.is_regular.copy()
        is_row[other_rows] = True
        is_regular = regular.is_regular[is_row]
        for name, part in self._parts.items():
            exact = fields.columns[name]
            assert isinstance(exact, Text)
            if name in numbers and part.field == "bytes" and (sizes := _small_sizes(exact)) is not None:
                column = np.empty(len(is_regular))
                column[is_regular] = regular.sizes()
                column[~is_regular] = sizes
                fields.columns[name] = column
            else:
                standard_name = fold(name) if part is _NAMED_PARTS.get(fold(name)) else None
                fields.columns[name] = interleave(is_regular, regular.column(standard_name, part), exact)
        fields.lines = np.flatnonzero(is_row)
        fields.used = regular.count
        fields.fast = True
        return fields

    def _parse_lines(self, texts: Sequence[str], lines: Sequence[int]) -> Fields:
        matches = []
        rows = []
        unreadable = []
        for line, text in zip(lines, texts, strict=True):
            if match := _FROM_TIME.search(text):
                matches.append(match)
                rows.append(line)
            elif text.strip():
                unreadable.append((NOT_ACCESS, line))
        fields = Fields({}, rows, len(texts), unreadable=unreadable)
        for name, part in self._parts.items():
            fields.columns[name] = part.of(encode([_field(match, part.field) for match in matches]))
        return fields
