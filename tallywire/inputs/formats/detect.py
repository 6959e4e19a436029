"""Choose a format from a file's first lines, its name and the wanted columns, in that order of trust."""

import os
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import islice

from tallywire.inputs.formats import header, jsonl, lines, logs
from tallywire.inputs.formats.layout import Layout, Opening, fold, holds
from tallywire.inputs.formats.parser import Parser
from tallywire.inputs.formats.sample import Sample, check_quotes, split_sample
from tallywire.inputs.formats.table import QUOTING_NOTES, TableParser
from tallywire.inputs.options import ReadOptions

from ...limits import SAMPLE_ROWS

_PARSERS: dict[str, Callable[[Layout, Collection[str]], Parser]] = {
    "csv": TableParser,
    "jsonl": jsonl.JsonParser,
    "lines": lines.LineParser,
    **dict.fromkeys(logs.NAMES, logs.make_parser),
}
_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_ROTATED = re.compile(r"(?:[.-]\d+)*(?:\.(?:gz|bz2|xz|zst))?$")


def make_parser(layout: Layout, wanted: Collection[str]) -> Parser:
    """The parser of a layout. Raises if a wanted column is not in it."""
    return _PARSERS[layout.format](layout, wanted)


def detect(text: str, path: str, wanted: Collection[str], options: ReadOptions, whole: bool) -> Opening:
    """How to read a file that begins with these lines. `whole` says that it has no others."""
    suffix = os.path.splitext(_ROTATED.sub("", path.lower(), count=1))[1]
    kind = options.format or ("csv" if options.describes_table else None)
    wants_only_lines = holds(lines.NAMES, wanted) and suffix not in _SUFFIXES and '"line"' not in text
    if kind is None and not wants_only_lines:
        kind = _by_content(text, wanted) or _SUFFIXES.get(suffix)
    if kind in logs.NAMES:
        return logs.open_log(kind, text, wanted, options.log_format, declared=options.format is not None)
    if kind in ("jsonl", "json"):
        return jsonl.open_json(text.split("\n"), wanted, must_occur=whole or options.format is None)
    if kind == "lines":
        return Opening(Layout("lines", lines.NAMES))
    delimiter = options.delimiter or ("\t" if options.format == "tsv" else None)
    sample = split_sample(text, delimiter, "\t" if kind == "tsv" else ",", wanted, options)
    if kind is None and not _is_table(sample, wanted, suffix):
        return Opening(Layout("lines", lines.NAMES))
    opening = header.open_table(sample, wanted, options)
    if options.quoting is None:
        check_quotes(text, sample)
        if sample.quoting in QUOTING_NOTES:
            opening.notes.append(QUOTING_NOTES[sample.quoting])
    return opening


def reopen(text: str, path: str, wanted: Collection[str], options: ReadOptions, before: Layout) -> Opening:
    """How to read the file that took a rotated one's place. A table's writer may or may not repeat its header."""
    if before.format != "csv" or not before.header:
        return Opening(before)
    from_the_top = replace(options, header_line=None)
    sample = split_sample(text, before.delimiter, ",", wanted, from_the_top)
    names = {fold(name) for name in before.names if name}
    first_rows = sample.rows[: options.header_line or 1]
    if any(2 * len(names & set(map(fold, row.cells))) >= len(names) for row in first_rows):
        return header.open_table(sample, wanted or names & set(map(fold, first_rows[-1].cells)), from_the_top)
    if any(holds(row.cells, wanted or names) and len(row.cells) > 1 for row in sample.rows):
        return detect(text, path, wanted, options, whole=False)
    return Opening(before)


def _by_content(text: str, wanted: Collection[str]) -> str | None:
    sample = list(islice(filter(str.strip, text.split("\n")), SAMPLE_ROWS))
    # Logs come first, because a container runtime may wrap their lines in JSON.
    return logs.recognise(sample, wanted) or ("jsonl" if jsonl.fits(sample) else None)


def _is_table(sample: Sample, wanted: Collection[str], suffix: str) -> bool:
    if holds(lines.NAMES, wanted):
        return sample.width > 1 and holds(sample.rows[0].cells, wanted)
    if not wanted:
        return suffix != ".log" and header.is_evident(sample)
    if sample.width > 1 and all(name.isdecimal() for name in wanted):
        return True
    return header.is_evident(sample) or any(holds(row.cells, [name]) for row in sample.rows for name in wanted)
