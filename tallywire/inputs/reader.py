"""Drive the layers over one input, and over its successors when it is followed through rotation.

Every line is accounted for in exactly one chunk, as a row, a skip, a header or a blank, and that chunk's cursor lies
just after it. Where a file is cut into chunks depends on its content alone, so seeded runs repeat.
"""

import threading
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tallywire.errors import ConfigError, InputError
from tallywire.inputs import cursor as cursors
from tallywire.inputs.chunker import Chunker, Parsed
from tallywire.inputs.convert import Converter, Learnt
from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block, Feed
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.detect import detect, make_parser, reopen
from tallywire.inputs.formats.layout import Layout, Opening, UnknownColumn
from tallywire.inputs.formats.parser import Parser
from tallywire.inputs.formats.table import BROKEN_QUOTE
from tallywire.inputs.model import Chunk, Column, Text
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.rotation import Succession

from .. import limits
from . import json_document, parquet


def read_chunks(
    path: str,
    columns: Sequence[Column],
    options: ReadOptions = ReadOptions(),  # noqa: B008 (it is frozen)
    *,
    cursor: dict[str, Any] | None = None,
    follow: bool = False,
    stop: threading.Event | None = None,
    name: str | None = None,
) -> Generator[Chunk, None, None]:
    """Read `columns` of a file, or of standard input if `path` is "-". A chunk may have no rows.

    Reading starts after the chunk that `cursor` came from; a pipe has no past, so there it is ignored. It ends with
    the input or, with `follow`, only when `stop` is set. Faults of the input raise InputError, in one line.
    Messages call the input by its `name`, if that is not its path.
    """
    for column in columns:
        if column.kind not in ("text", "number", "weight", "amount", "time"):
            raise ConfigError(f"column {column.name!r} cannot be read as {column.kind!r}")
    name = name or name_of(path)
    label = name if name.isprintable() else repr(name)
    chunker = Chunker(name)
    try:
        if options.format == "parquet" or (options.format is None and parquet.is_parquet(path)):
            yield from parquet.read_parquet(path, columns, options, chunker, cursor, follow)
        else:
            yield from _TextInput(path, columns, options, chunker, follow, stop or threading.Event()).read(cursor)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except OSError as error:
        raise InputError(f"{label}: {(error.strerror or str(error)).lower()}") from None
    finally:
        chunker.close()


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


class _TextInput:
    """Reads the header and then the rows of each file of one input."""

    def __init__(
        self,
        path: str,
        columns: Sequence[Column],
        options: ReadOptions,
        chunker: Chunker,
        follow: bool,
        stop: threading.Event,
    ) -> None:
        self._path = path
        self._columns = columns
        self._wanted = list(dict.fromkeys(column.name for column in columns))
        self._options = options
        self._chunker = chunker
        self._stop = stop
        may_be_json = options.format in (None, "json", "jsonl") and not options.describes_table
        make_feed = partial(Feed, encoding=options.encoding, followed=follow, may_be_json=may_be_json)
        self._files = Succession(path, follow, stop, make_feed)
        self._learnt: Learnt = {}
        self._layout: Layout | None = None
        self._converter = Converter(columns, options, Layout("lines"), self._learnt, {})
        self._has_header = False
        self._reported_offset = 0

    @property
    def _feed(self) -> Feed:
        return self._files.feed

    def read(self, cursor: dict[str, Any] | None) -> Iterator[Chunk]:
        try:
            self._open(cursor)
            while not self._stop.is_set():
                for chunk in self._read_file():
                    chunk.gaps = self._files.take_gaps()
                    yield chunk
                if not self._files.advance():
                    return
                self._has_header = False
                self._reported_offset = 0
        finally:
            self._files.close()

    def _open(self, cursor: dict[str, Any] | None) -> None:
        saved = None if cursor is None or self._path == "-" else cursors.load(cursor, self._options)
        is_resumed = self._files.open(saved and saved.position)
        if saved is not None and self._feed.source.stream.inode is not None:
            self._layout = saved.layout
            self._learnt.update(saved.learnt)
            self._has_header = is_resumed and saved.opened
            self._reported_offset = self._feed.offset

    def _read_file(self) -> Iterator[Chunk]:
        if self._files.gaps:
            yield from self._deliver(self._no_rows())
        if not self._has_header:
            self._read_header()
        if self._has_header and self._layout is not None:
            yield from self._read_rows(make_parser(self._layout, self._wanted), self._layout)
        if self._stop.is_set():
            return
        yield from self._chunker.finish(self._converter)
        if self._feed.dropped or self._files.gaps or self._feed.offset != self._reported_offset:
            yield from self._deliver(self._no_rows())

    def _read_header(self) -> None:
        """Find the layout and pass the header, unless the input ends first."""
        feed = self._feed
        size = limits.FIRST_BLOCK_BYTES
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
            self._chunker.note(opening.notes)
            self._layout = opening.layout
            self._has_header = True
            return

    def _detect(self, text: str, whole: bool) -> Opening:
        # Blank lines that were already consumed still count for --header-line.
        passed = self._feed.line - 1 if self._options.header_line else 0
        text = "\n" * min(passed, limits.KEY_SEARCH_BYTES) + text
        if self._layout is not None:
            opening = reopen(text, self._path, self._wanted, self._options, self._layout)
        else:
            opening = detect(text, self._path, self._wanted, self._options, whole)
        make_parser(opening.layout, self._wanted)
        ignored = [(reason, line - passed) for reason, line in opening.ignored]
        return replace(opening, lines=max(opening.lines - passed, 0), ignored=ignored)

    def _read_rows(self, parser: Parser, layout: Layout) -> Iterator[Chunk]:
        self._converter = Converter(self._columns, self._options, layout, self._learnt, parser.units)
        feed = self._feed
        size = limits.FIRST_BLOCK_BYTES
        in_long_row = False
        while not self._stop.is_set():
            block = feed.peek(size)
            if not block.data:
                if feed.finished:
                    return
                yield from self._wait()
                continue
            fields = None if in_long_row else parser.parse_fast(block, self._converter.plain_numbers())
            if fields is None and not in_long_row and size > limits.SLOW_BLOCK_BYTES:
                # Smaller blocks confine the slow path to the neighbourhood of the odd line.
                size = limits.SLOW_BLOCK_BYTES
                continue
            fields = fields or parser.parse(block)
            in_long_row = not fields.used
            if fields.used:
                size = min(_next_size(size, fields), parser.largest_block)
            elif not block.full:
                yield from self._wait()
                continue
            elif size < limits.MAX_ROW_BYTES:
                size *= 2
                continue
            else:
                fields = self._give_up_quote(block)
                size = limits.FIRST_BLOCK_BYTES
                in_long_row = False
            self._layout = parser.layout
            self._chunker.note([*parser.notes, *fields.notes])
            parser.notes.clear()
            yield from self._deliver(fields, block)

    def _wait(self) -> Iterator[Chunk]:
        yield from self._chunker.idle(self._converter)
        if self._feed.dropped or self._files.gaps:
            yield from self._deliver(self._no_rows())
        self._feed.source.stream.wait()

    def _give_up_quote(self, block: Block) -> Fields:
        left = block.data.count(b"\n") - 1
        return replace(self._no_rows(), used=1, left=left, unreadable=[(BROKEN_QUOTE, 0)])

    def _no_rows(self) -> Fields:
        return Fields({name: encode(()) for name in self._wanted}, np.arange(0), 0)

    def _deliver(self, fields: Fields, block: Block | None = None) -> Iterator[Chunk]:
        """Consume the lines that `fields` came from, and give the chunks that are ready."""
        feed = self._feed
        weighed = self._converter.weigh(fields, feed.line)
        unreadable = feed.dropped + [(reason, feed.line + line) for reason, line in fields.unreadable]
        sample = None
        if block is not None and fields.unreadable and not len(fields.lines):
            sample = decode(block.data.split(b"\n")[fields.unreadable[0][1]]).strip()
        if feed.document and unreadable:
            self._chunker.note([json_document.NOTE])
        if fields.used:
            feed.advance(fields.used, fields.left)
        feed.dropped = []
        self._reported_offset = feed.offset
        cursor = partial(cursors.dump, self._files.position(), self._layout, self._has_header)
        parsed = Parsed(weighed, unreadable, sample, cursor, feed.progress)
        yield from self._chunker.add(parsed, self._converter, more_to_come=block is not None and block.full)


def _next_size(size: int, fields: Fields) -> int:
    if not fields.fast:
        return limits.SLOW_BLOCK_BYTES
    distinct = sum(len(column.values) for column in fields.columns.values() if isinstance(column, Text))
    if distinct > 2 * limits.BLOCK_DISTINCT_VALUES:
        return max(size // 2, limits.FIRST_BLOCK_BYTES)
    return size if distinct > limits.BLOCK_DISTINCT_VALUES else 2 * size
