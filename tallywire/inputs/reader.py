"""Drive the layers over one input, and over its successors when it is followed through rotation.

Every line is accounted for in exactly one chunk, as a row, a skip, a header or a blank, and that chunk's cursor lies
just after it. Where a file is cut into chunks depends on its content alone, so seeded runs repeat.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tallywire.errors import ConfigError, InputError
from tallywire.inputs import cursor as cursors
from tallywire.inputs import limits
from tallywire.inputs.convert import Converter
from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block, Feed
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.detect import Parser, detect, make_parser, reopen
from tallywire.inputs.formats.jsonl import check_paths
from tallywire.inputs.formats.layout import Layout, Opening, UnknownColumn
from tallywire.inputs.formats.table import BROKEN_QUOTE, TableParser
from tallywire.inputs.model import Chunk, Column, Skip, Text, merge_skips
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.source import Source, open_stream


def read_chunks(
    path: str,
    columns: Sequence[Column],
    options: ReadOptions = ReadOptions(),  # noqa: B008 (it is frozen)
    *,
    cursor: dict[str, Any] | None = None,
    follow: bool = False,
    stop: threading.Event | None = None,
) -> Iterator[Chunk]:
    """Read `columns` of a file, or of standard input if `path` is "-". A chunk may have no rows.

    Reading starts after the chunk that `cursor` came from; a pipe has no past, so there it is ignored. It ends with
    the input or, with `follow`, only when `stop` is set. Faults of the input raise InputError, in one line.
    """
    for name, kind in columns:
        if kind not in ("text", "number", "weight", "time"):
            raise ConfigError(f"column {name!r} cannot be read as {kind!r}")
    reader = _Reader(path, columns, options, follow, stop or threading.Event())
    label = reader.name if reader.name.isprintable() else repr(reader.name)
    try:
        yield from reader.run(cursor)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except OSError as error:
        raise InputError(f"{label}: {(error.strerror or str(error)).lower()}") from None


class _Reader:
    _feed: Feed

    def __init__(
        self, path: str, columns: Sequence[Column], options: ReadOptions, follow: bool, stop: threading.Event
    ) -> None:
        self.name = "standard input" if path == "-" else path
        self._path = path
        self._columns = columns
        self._wanted = list(dict.fromkeys(name for name, _ in columns))
        self._options = options
        self._follow = follow
        self._stop = stop
        self._converter = Converter(columns, options, {})
        self._layout: Layout | None = None
        self._opened = False
        self._reported = 0

    def run(self, cursor: dict[str, Any] | None) -> Iterator[Chunk]:
        self._open(self._path)
        try:
            if cursor is not None and self._feed.source.stream.inode is not None:
                self._resume(cursors.load(cursor, self._options))
            while not self._stop.is_set():
                yield from self._read_file()
                if not self._feed.source.stream.rotated:
                    return
                self._opened = False
                self._open_successor()
        finally:
            self._feed.source.stream.close()

    def _open(self, path: str) -> None:
        stream = open_stream(path, self._stop, self._path if self._follow else None)
        self._feed = Feed(Source(stream), self._options.encoding, self._follow)
        self._reported = 0

    def _open_successor(self) -> None:
        self._feed.source.stream.close()
        while not self._stop.is_set():
            try:
                return self._open(self._path)
            except FileNotFoundError:
                self._stop.wait(limits.POLL_SECONDS)
        return None

    def _resume(self, saved: cursors.Saved) -> None:
        self._layout = saved.layout
        self._converter = Converter(self._columns, self._options, saved.learnt)
        found = self._feed.restore(saved.position)
        if not found and self._follow and (renamed := cursors.find_renamed(self._path, saved.position["inode"])):
            self._feed.source.stream.close()
            self._open(renamed)
            found = self._feed.restore(saved.position)
        if found:
            self._opened, self._reported = saved.opened, self._feed.offset
        elif self._follow:
            self._open_successor()
        elif not self._stop.is_set():
            raise InputError("it was replaced or truncated since it was last read, so it cannot be resumed")

    def _read_file(self) -> Iterator[Chunk]:
        if not self._opened:
            self._read_header()
        if self._opened and self._layout is not None:
            yield from self._read_rows(make_parser(self._layout, self._wanted), self._layout.delimiter)
        if not self._stop.is_set() and (self._feed.dropped or self._feed.offset != self._reported):
            yield self._chunk(self._no_rows())

    def _read_header(self) -> None:
        """Find the layout and pass the header, unless the input ends first."""
        feed, size = self._feed, limits.FIRST_BLOCK_BYTES
        deadline = None
        while not self._stop.is_set():
            block = feed.peek(size)
            text = decode(block.data)
            lines = text.count("\n")
            if not text.strip():
                if feed.finished:
                    return
                if lines:
                    feed.advance(lines, 0)
                else:
                    feed.source.stream.wait()
                continue
            try:
                opening = self._detect(text, block.last)
            except UnknownColumn:
                deadline = deadline or time.monotonic() + limits.HEADER_WAIT_SECONDS
                if block.full and size < limits.KEY_SEARCH_BYTES:
                    size = limits.KEY_SEARCH_BYTES
                elif block.full or feed.source.ended or time.monotonic() > deadline:
                    raise
                else:
                    feed.source.stream.wait()
                continue
            feed.dropped += [(reason, feed.line + line) for reason, line in opening.ignored]
            feed.advance(opening.lines, lines - opening.lines)
            self._layout, self._opened = opening.layout, True
            return

    def _detect(self, text: str, whole: bool) -> Opening:
        # Blank lines that were already consumed still count for --header-line.
        passed = self._feed.line - 1 if self._options.header_line else 0
        text = "\n" * min(passed, limits.KEY_SEARCH_BYTES) + text
        if self._layout is not None:
            opening = reopen(text, self._path, self._wanted, self._options, self._layout)
        else:
            opening = detect(text, self._path, self._wanted, self._options)
            if opening.layout.format == "jsonl" and (whole or self._options.format is None):
                check_paths(text.split("\n"), self._wanted)
        make_parser(opening.layout, self._wanted)
        ignored = [(reason, line - passed) for reason, line in opening.ignored]
        return Opening(opening.layout, max(opening.lines - passed, 0), ignored)

    def _read_rows(self, parser: Parser, delimiter: str | None) -> Iterator[Chunk]:
        feed, size = self._feed, limits.FIRST_BLOCK_BYTES
        in_long_row = False
        while not self._stop.is_set():
            block = feed.peek(size)
            if not block.data:
                if feed.finished:
                    return
                if feed.dropped:
                    yield self._chunk(self._no_rows())
                feed.source.stream.wait()
                continue
            fields = None
            if isinstance(parser, TableParser) and not in_long_row:
                fields = parser.parse_fast(block, self._converter.plain_numbers(delimiter))
                if fields is None and size > limits.SLOW_BLOCK_BYTES:
                    # Smaller blocks confine the slow path to the neighbourhood of the odd line.
                    size = limits.SLOW_BLOCK_BYTES
                    continue
            fields = fields or parser.parse(block)
            in_long_row = not fields.used
            if fields.used:
                size = _next_size(size, fields)
            elif not block.full:
                feed.source.stream.wait()
                continue
            elif size < limits.MAX_ROW_BYTES:
                size *= 2
                continue
            else:
                fields, size, in_long_row = self._give_up_quote(block), limits.FIRST_BLOCK_BYTES, False
            yield self._chunk(fields)

    def _give_up_quote(self, block: Block) -> Fields:
        fields = self._no_rows()
        fields.used, fields.left, fields.unreadable = 1, block.data.count(b"\n") - 1, [(BROKEN_QUOTE, 0)]
        return fields

    def _no_rows(self) -> Fields:
        return Fields({name: encode(()) for name in self._wanted}, np.arange(0), 0)

    def _chunk(self, fields: Fields) -> Chunk:
        feed = self._feed
        delimiter = self._layout.delimiter if self._layout else None
        data, skips = self._converter.convert(fields, self.name, feed.line, delimiter)
        unreadable = feed.dropped + [(reason, feed.line + line) for reason, line in fields.unreadable]
        skips = merge_skips(Skip(self.name, None, reason, 1, line) for reason, line in unreadable) + skips
        if fields.used:
            feed.advance(fields.used, fields.left)
        feed.dropped, self._reported = [], feed.offset
        saved = cursors.Saved(feed.position(), self._layout, self._opened, self._converter.learnt)
        return Chunk(len(fields.lines), data, skips, saved.dump(), feed.progress)


def _next_size(size: int, fields: Fields) -> int:
    if not fields.fast:
        return limits.SLOW_BLOCK_BYTES
    distinct = sum(len(column.values) for column in fields.columns.values() if isinstance(column, Text))
    if distinct > 2 * limits.BLOCK_DISTINCT_VALUES:
        return max(size // 2, limits.FIRST_BLOCK_BYTES)
    return size if distinct > limits.BLOCK_DISTINCT_VALUES else min(2 * size, limits.MAX_BLOCK_BYTES)
