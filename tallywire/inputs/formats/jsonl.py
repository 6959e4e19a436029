"""JSON Lines: one object a line, perhaps after a prefix such as a container's name.

Numbers keep their spelling, so an item 1.50 stays "1.50" and a 20-digit identifier keeps every digit.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import NESTED, Fields, Numeral, encode, quote
from tallywire.inputs.formats.json_fast import FastDecoder
from tallywire.inputs.formats.json_paths import Route, find_route, follow, paths_of
from tallywire.inputs.formats.layout import Layout, Opening, UnknownColumn, find_column
from tallywire.inputs.formats.parser import Parser

from ...limits import LISTED_COLUMNS, MAX_JSON_BLOCK_BYTES, SAMPLE_ROWS

NOT_OBJECT = "not a JSON object"

_PREFIX_NOTE = "each line was read as JSON from its first { on (see --format)"
_DECODER = json.JSONDecoder(parse_int=str, parse_float=Numeral, parse_constant=str, strict=False)


def load(line: str, prefixed: bool = False) -> dict[str, Any] | None:
    """The object on a line, if that is what it holds."""
    line = line[max(line.find("{"), 0) :].strip() if prefixed else line.strip().lstrip("\ufeff\0")
    try:
        value, end = _DECODER.raw_decode(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) and line[end:] in ("", ",") else None


def fits(sample: Sequence[str]) -> bool:
    """Whether most of these lines hold objects. With a prefix the first must too, or it could be a table's header."""
    return _mostly_objects(sample, prefixed=False) or (_is_prefixed(sample) and load(sample[0], True) is not None)


def open_json(lines: Sequence[str], wanted: Collection[str], must_occur: bool) -> Opening:
    """The layout of a file that begins with these lines. Raises if a wanted path `must_occur` in them and does not."""
    sample = list(islice(filter(str.strip, lines), SAMPLE_ROWS))
    prefixed = _is_prefixed(sample)
    unseen = list(wanted) if must_occur else []
    for row in _objects(lines, prefixed):
        unseen = [path for path in unseen if not isinstance(follow(row, find_route(row, path)), str | bool)]
        if not unseen:
            break
    wrapped = _wrapped_rows(load(sample[0])) if len(sample) == 1 else None
    if unseen and not any(_objects(lines, prefixed)):
        raise UnknownColumn(f"no line holds a JSON object; the first is {quote(sample[0].strip())} (see --format)")
    for path in unseen:
        advice = wrapped or "if it first appears further on, give --format jsonl"
        find_column(path, _names(lines, prefixed), f" ({advice})")
    names = [name for name in _names(sample, prefixed) if name.isprintable()][:LISTED_COLUMNS]
    notes = [*([_PREFIX_NOTE] if prefixed else []), *([wrapped] if wrapped else [])]
    return Opening(Layout("jsonl", names, prefixed=prefixed), notes=notes)


def _wrapped_rows(only_row: dict[str, Any] | None) -> str | None:
    """Advice for a file of one object, if the rows that the user means may be an array within it."""
    for key, value in (only_row or {}).items():
        if isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict) and key.isidentifier():
            return f"its one object is one row; to read those in {key!r}, pipe it through jq -c '.{key}[]'"
    return None


def _objects(lines: Sequence[str], prefixed: bool) -> Iterator[dict[str, Any]]:
    return filter(None, (load(line, prefixed) for line in lines))


def _names(lines: Sequence[str], prefixed: bool) -> list[str]:
    return list(dict.fromkeys(path for row in _objects(lines, prefixed) for path in paths_of(row)))


def _mostly_objects(sample: Sequence[str], prefixed: bool) -> bool:
    return 2 * sum(load(line, prefixed) is not None for line in sample) >= len(sample)


def _is_prefixed(sample: Sequence[str]) -> bool:
    return not _mostly_objects(sample, prefixed=False) and _mostly_objects(sample, prefixed=True)


class JsonParser(Parser):
    """Splits blocks of JSON Lines. A path is looked for first where it was first found."""

    largest_block = MAX_JSON_BLOCK_BYTES

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        self._routes: dict[str, Route | None] = dict.fromkeys(wanted)
        self._fast: FastDecoder | None = None

    def parse_fast(self, block: Block, numbers: Mapping[str, type]) -> Fields | None:
        if self.layout.prefixed:
            return None
        if self._fast is None:
            for row in _objects(decode(block.data).split("\n", SAMPLE_ROWS)[:-1], prefixed=False):
                for path in self._routes:
                    self._spelling(row, path)
            routes = {path: route or tuple(path.split(".")) for path, route in self._routes.items()}
            self._fast = FastDecoder(routes, self._read_one)
        return self._fast.decode(block.data, numbers)

    def parse(self, block: Block) -> Fields:
        texts = decode(block.data).split("\n")[:-1]
        rows: list[dict[str, Any]] = []
        lines: list[int] = []
        unreadable: list[tuple[str, int]] = []
        for line, text in enumerate(texts):
            if (row := load(text, self.layout.prefixed)) is not None:
                rows.append(row)
                lines.append(line)
            elif text.strip():
                unreadable.append((NOT_OBJECT, line))
        columns = {path: encode([self._spelling(row, path) for row in rows]) for path in self._routes}
        return Fields({**columns}, lines, len(texts), unreadable=unreadable)

    def _read_one(self, line: bytes, path: str) -> str:
        return self._spelling(load(decode(line)), path)

    def _spelling(self, row: dict[str, Any] | None, path: str) -> str:
        value = follow(row, self._routes[path])
        if value is None and (route := find_route(row, path)):
            value = follow(row, route)
            if self._routes[path] is None:
                self._routes[path] = route
                self._fast = None
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            return "true" if value else "false"
        return "" if value is None else NESTED
