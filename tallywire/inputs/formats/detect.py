"""Choose a format from a file's first lines, its name and the wanted columns, in that order of trust."""

import os
import re
from collections.abc import Collection
from itertools import islice

from tallywire.errors import InputError
from tallywire.inputs.formats import access, header, jsonl, lines
from tallywire.inputs.formats.layout import Layout, Opening, fold, holds
from tallywire.inputs.formats.table import TableParser
from tallywire.inputs.limits import SAMPLE_ROWS
from tallywire.inputs.options import ReadOptions

Parser = TableParser | jsonl.JsonParser | access.AccessParser | lines.LineParser

_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_ROTATED = re.compile(r"(?:[.-]\d+)*(?:\.gz)?$")
_JSON_DOCUMENT = re.compile(r'\s*(?:\[\s*\{\s*"|\{\s*\n\s*")')


def make_parser(layout: Layout, wanted: Collection[str]) -> Parser:
    """The parser of a layout. Raises if a wanted column is not in it."""
    if layout.format == "csv":
        return TableParser(layout, wanted)
    if layout.format == "jsonl":
        return jsonl.JsonParser(wanted)
    return access.AccessParser(wanted) if layout.format == "access" else lines.LineParser(wanted)


def detect(text: str, path: str, wanted: Collection[str], options: ReadOptions) -> Opening:
    """How to read a file that begins with these lines."""
    suffix = os.path.splitext(_ROTATED.sub("", path.lower(), count=1))[1]
    kind = options.format or ("csv" if options.delimiter or options.header_line else None)
    if kind is None and not (holds(lines.NAMES, wanted) and _SUFFIXES.get(suffix) is None and '"line"' not in text):
        kind = _by_content(text) or _SUFFIXES.get(suffix)
    if kind in ("jsonl", "access", "lines"):
        return Opening(Layout(kind))
    delimiter = options.delimiter or ("\t" if options.format == "tsv" else None)
    table = header.split_table(text, delimiter, "\t" if kind == "tsv" else ",", wanted, options.header_line)
    if kind is None and not _is_table(table, wanted, suffix):
        return Opening(Layout("lines"))
    return header.open_table(table, wanted, options.header_line)


def reopen(text: str, path: str, wanted: Collection[str], options: ReadOptions, before: Layout) -> Opening:
    """How to read the file that took a rotated one's place. A table's writer may or may not repeat its header."""
    if before.format != "csv":
        return Opening(before)
    table = header.split_table(text, before.delimiter, ",", wanted, None)
    names = {fold(name) for name in before.names if name}
    if any(2 * len(names & set(map(fold, row.cells))) >= len(names) for row in table.rows[: options.header_line or 1]):
        return header.open_table(table, wanted, None)
    if any(holds(row.cells, wanted or names) and len(row.cells) > 1 for row in table.rows):
        return detect(text, path, wanted, options)
    return Opening(before)


def _by_content(text: str) -> str | None:
    sample = list(islice(filter(str.strip, text.split("\n")), SAMPLE_ROWS))
    if _JSON_DOCUMENT.match(text):
        raise InputError("this is one JSON document, not an object a line; convert it, for example with jq -c '.[]'")
    if 2 * sum(jsonl.load(line) is not None for line in sample) >= len(sample):
        return "jsonl"
    if 2 * sum(access.LINE.match(line) is not None for line in sample) >= len(sample):
        return "access"
    return None


def _is_table(table: header.Table, wanted: Collection[str], suffix: str) -> bool:
    if holds(lines.NAMES, wanted):
        return table.width > 1 and holds(table.rows[0].cells, wanted)
    if wanted:
        return header.is_evident(table) or any(holds(row.cells, [name]) for row in table.rows for name in wanted)
    return suffix != ".log" and header.is_evident(table)
