"""JSON Lines: one object a line. A column is a dotted path, through objects by key and arrays by index.

Numbers keep their spelling, so an item 1.50 stays "1.50" and a 20-digit identifier keeps every digit.
"""

import json
from collections.abc import Collection, Iterator
from typing import Any

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import NESTED, Fields, Numeral, encode
from tallywire.inputs.formats.layout import UnknownColumn, find_column, fold

NOT_OBJECT = "not a JSON object"

_DECODER = json.JSONDecoder(parse_int=str, parse_float=Numeral, parse_constant=str, strict=False)


def load(line: str) -> dict[str, Any] | None:
    """The object on a line, if that is what it holds."""
    line = line.strip().lstrip("\ufeff\0")
    try:
        value, end = _DECODER.raw_decode(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) and line[end:] in ("", ",") else None


def check_paths(lines: list[str], wanted: Collection[str]) -> None:
    """Raise unless each wanted path is in some line."""
    unseen = set(wanted)
    for row in filter(None, map(load, lines)):
        unseen = {path for path in unseen if not isinstance(_find(row, path), str | bool)}
        if not unseen:
            return
    real = list(dict.fromkeys(path for row in filter(None, map(load, lines)) for path in _paths(row)))
    for path in wanted:
        if path in unseen:
            try:
                find_column(path, real)
            except UnknownColumn as error:
                raise UnknownColumn(f"{error} (if it first appears further on, give --format jsonl)") from None


class JsonParser:
    """Splits blocks of JSON Lines."""

    def __init__(self, wanted: Collection[str]) -> None:
        self._wanted = wanted

    def parse(self, block: Block) -> Fields:
        texts = decode(block.data).split("\n")[:-1]
        rows: list[dict[str, Any]] = []
        lines: list[int] = []
        unreadable: list[tuple[str, int]] = []
        for line, text in enumerate(texts):
            if (row := load(text)) is not None:
                rows.append(row)
                lines.append(line)
            elif text.strip():
                unreadable.append((NOT_OBJECT, line))
        columns = {path: encode([_spell(_find(row, path)) for row in rows]) for path in self._wanted}
        return Fields({**columns}, lines, len(texts), unreadable=unreadable)


def _find(value: Any, path: str) -> Any:
    """What is at a path, or None. A key may itself hold dots, and an exact key wins over a loose one."""
    if isinstance(value, list):
        step, dot, rest = path.partition(".")
        if not (step.isdecimal() and int(step) < len(value)):
            return None
        return _find(value[int(step)], rest) if dot else value[int(step)]
    if not isinstance(value, dict):
        return None
    if path in value:
        return value[path]
    at = -1
    while (at := path.find(".", at + 1)) >= 0:
        if path[:at] in value and (found := _find(value[path[:at]], path[at + 1 :])) is not None:
            return found
    loose = fold(path)
    for key, inner in value.items():
        if (name := fold(key)) == loose:
            return inner
        if loose.startswith(name + ".") and not path.startswith(key + "."):
            return _find(inner, loose[len(name) + 1 :])
    return None


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    return "" if value is None else NESTED


def _paths(row: dict[str, Any]) -> Iterator[str]:
    stack: list[tuple[str, Any]] = list(reversed(row.items()))
    while stack:
        path, value = stack.pop()
        if isinstance(value, dict):
            stack += [(f"{path}.{key}", inner) for key, inner in reversed(value.items())]
        elif isinstance(value, list) and value:
            stack.append((f"{path}.0", value[0]))
        else:
            yield path
