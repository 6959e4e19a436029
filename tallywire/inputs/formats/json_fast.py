"""The fast path for JSON Lines: msgspec, which skips all but the wanted keys, for blocks of one object a line.

It knows each path by one spelling. A row in which that finds nothing, but which may spell it another way, is left to
the exact path.
"""

import json
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from tallywire.inputs.encoding import decode
from tallywire.inputs.fields import NESTED, Fields, Numeral, codes_of, encode, spell
from tallywire.inputs.formats.json_paths import Route
from tallywire.inputs.formats.layout import fold
from tallywire.inputs.formats.line_spans import LineSpans, line_spans
from tallywire.inputs.model import Floats, Text

from ...limits import MAX_ROW_BYTES

_NULL = msgspec.Raw(b"null")

# What a value is decoded as: a float, an item, or its own bytes, which suits any but is slower.
_TYPES: dict[str, Any] = {"number": float | None, "item": str | int | None, "raw": msgspec.Raw}

# Each route with its key in `_TYPES`.
_Schema = tuple[tuple[Route, str], ...]


class FastDecoder:
    """Decodes the blocks of one file. `read_one` gives the spelling of a path on one line, by the exact rules."""

    def __init__(self, routes: Mapping[str, Route], read_one: Callable[[bytes, str], str]) -> None:
        self._routes = routes
        self._read_one = read_one

    def decode(self, data: bytes, numbers: Collection[str]) -> Fields | None:
        """The fields of a block, or None if it needs the exact path."""
        spans = _braced_lines(data)
        if spans is None:
            data = b"\n".join(map(bytes.strip, data.split(b"\n")))
            if (spans := _braced_lines(data)) is None:
                return None
        if (spans.ends - spans.starts >= MAX_ROW_BYTES).any():
            return None
        usual = {path: "number" if path in numbers else "item" for path in self._routes}
        for types in (usual, dict.fromkeys(usual, "raw")):
            schema = tuple((route, types[path]) for path, route in self._routes.items())
            try:
                rows = _decoder(schema).decode_lines(data)
            except msgspec.ValidationError:
                continue
            except (ValueError, TypeError, RecursionError):
                return None
            if len(rows) != len(spans.numbers):
                return None
            columns = {path: self._column(rows, schema, path, types[path], data, spans) for path in self._routes}
            return Fields(columns, spans.numbers, spans.total, fast=True)
        return None

    def _column(
        self, rows: list[Any], schema: _Schema, path: str, kind: str, data: bytes, spans: LineSpans
    ) -> Text | Floats:
        values = map(attrgetter(_attribute(schema, self._routes[path])), rows)
        column: Text | Floats
        if kind == "number":
            column = np.fromiter(values, np.float64, len(rows))
            absent = np.isnan(column)
        else:
            codes, distinct = codes_of(map(bytes, values) if kind == "raw" else values)
            column = Text(codes, list(map(_spell_raw, distinct)) if kind == "raw" else _spell_items(distinct))
            if all(column.values):
                return column
            absent = np.array([not spelling for spelling in column.values], np.bool_).take(codes)
        if not absent.any():
            return column
        found = self._read_otherwise(path, np.flatnonzero(absent), data, spans)
        if not found:
            return column
        text = column if isinstance(column, Text) else spell(column)
        return encode(found.get(row, text.values[code]) for row, code in enumerate(text.codes.tolist()))

    def _read_otherwise(self, path: str, rows: Any, data: bytes, spans: LineSpans) -> dict[int, str]:
        """The values that these rows have under other spellings of the path."""
        lines = list(map(data.__getitem__, map(slice, spans.starts[rows].tolist(), spans.ends[rows].tolist())))
        # Every spelling of an ASCII path has its last word, whatever the case.
        last_word = re.split(r"[. ]", fold(path))[-1]
        word = last_word.encode() if last_word.isascii() and not last_word.isdecimal() else b""
        if word not in b"\n".join(lines).lower().replace(b'"%s": null' % word, b"").replace(b'"%s":null' % word, b""):
            return {}
        suspects = ((row, line) for row, line in zip(rows.tolist(), lines, strict=True) if word in line.lower())
        return {row: spelling for row, line in suspects if (spelling := self._read_one(line, path))}


def _braced_lines(data: bytes) -> LineSpans | None:
    """The lines, if each starts and ends with a brace. No object can then span two of them."""
    codes = np.frombuffer(data, np.uint8)
    spans = line_spans(codes)
    is_braced = (codes.take(spans.starts) == ord("{")) & (codes.take(spans.ends - 1) == ord("}"))
    return spans if is_braced.all() else None


@lru_cache(maxsize=16)
def _decoder(schema: _Schema) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(_struct(schema))


def _keys(schema: _Schema) -> list[str | int]:
    return list(dict.fromkeys(route[0] for route, _ in schema))


def _below(schema: _Schema, key: str | int) -> _Schema:
    return tuple((route[1:], kind) for route, kind in schema if route[0] == key)


def _struct(schema: _Schema) -> type:
    """A class with a field for each wanted key. Raises `TypeError` for routes that no class can describe."""
    fields: list[tuple[str, Any, Any]] = []
    for place, key in enumerate(_keys(schema)):
        below = _below(schema, key)
        if not isinstance(key, str) or (len(set(below)) > 1 and not all(route for route, _ in below)):
            raise TypeError("an index, or a key that is wanted in two ways")
        route, kind = below[0]
        if route:
            inner = _struct(below)
            fields.append((f"key{place}", inner, msgspec.field(default_factory=inner, name=key)))
        else:
            default = _NULL if kind == "raw" else None
            fields.append((f"key{place}", _TYPES[kind], msgspec.field(default=default, name=key)))
    return msgspec.defstruct("Row", fields, gc=False)


def _attribute(schema: _Schema, route: Route) -> str:
    """The dotted name under which `_struct` keeps the end of a route."""
    own = f"key{_keys(schema).index(route[0])}"
    return f"{own}.{_attribute(_below(schema, route[0]), route[1:])}" if len(route) > 1 else own


def _spell_items(values: list[Any]) -> list[str]:
    return ["" if value is None else str(value) for value in values]


def _spell_raw(raw: Any) -> str:
    text = decode(raw)
    if text[0] == '"':
        return json.loads(text, strict=False) if "\\" in text else text[1:-1]
    if text[0] in "{[":
        return NESTED
    if text == "null":
        return ""
    return text if text in ("true", "false") or text.lstrip("-").isdigit() else Numeral(text)
