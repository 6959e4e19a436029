"""Cut a source into blocks of whole lines, and know exactly where each one ends.

`peek` shows the next lines as UTF-8, and `advance` consumes some of them. Cuts are made in the source's own bytes,
before decoding, so the offset of a position can be sought again whatever the encoding. The buffer never holds much
more than one block or one row.
"""

import hashlib
import math
import time
from typing import Any, NamedTuple

from tallywire.errors import InputError
from tallywire.inputs import json_document
from tallywire.inputs.encoding import Spelling, codec_for, detect_spelling
from tallywire.inputs.source import Source
from tallywire.inputs.streams import extend_edges

from ..limits import FIRST_BLOCK_BYTES, MAX_ROW_BYTES, POLL_SECONDS

TOO_LONG = f"line longer than {MAX_ROW_BYTES >> 20} MiB"
CUT_BY_ROTATION = "half a line, cut off by rotation"
LATE_TAIL = "rest of a line that was read before it was finished"

# A log that is truncated under a writer who keeps its offset starts with zeros. No encoding begins with this many.
_HOLE = bytes(4)


class Block(NamedTuple):
    """Lines that each end in a line feed. `last`: the input ends with them. `full`: more were ready."""

    data: bytes
    last: bool
    full: bool


class Feed:
    """The lines of one source. If it `may_be_json` and is a document, each of its objects is a line.

    `dropped` gathers the reason and the number of each line that could not be shown.
    """

    def __init__(self, source: Source, encoding: str | None, followed: bool, may_be_json: bool = False) -> None:
        self.source = source
        self.line = 1
        self.offset = 0
        self.dropped: list[tuple[str, int]] = []
        self.document: str | None = None
        self._may_be_json = may_be_json
        self._declared = encoding
        self._followed = followed
        self._spelling: Spelling | None = None
        self._newline = b"\n"
        self._buffer = self._shown = self._head = self._tail = b""
        # Set while the offset is inside a line: the reason to report if more of that line turns up, or "" for none.
        self._inside: str | None = None

    @property
    def finished(self) -> bool:
        return self.source.ended and not self._buffer

    @property
    def progress(self) -> int:
        return self.source.consumed if self.source.compressed else self.offset

    def position(self) -> dict[str, Any]:
        """Plain data from which `restore` continues."""
        return {
            "offset": self.offset,
            "line": self.line,
            "inside": self._inside,
            "spelling": list(self._spelling or ()),
            "document": self.document,
            "fingerprint": _fingerprint(self._head, self._tail),
            "inode": self.source.stream.inode,
        }

    def restore(self, position: dict[str, Any]) -> bool:
        """Go to a position. False, and the feed is spoilt, if this is not the content that it was taken in."""
        edges = self.source.skip(position["offset"])
        if edges is None or _fingerprint(*edges) != position["fingerprint"]:
            return False
        self._head, self._tail = edges
        self.offset = position["offset"]
        self.line = position["line"]
        self._inside = position["inside"]
        self.document = position.get("document")
        if position["spelling"]:
            codec, newline = position["spelling"]
            # The user may have come back with the --encoding that an error asked for.
            if self._declared and not codec.startswith(("utf-16", "utf-32")):
                codec = codec_for(self._declared)
            self._spell(Spelling(codec, newline))
        return True

    def peek(self, size: int) -> Block:
        """The whole lines within `size` bytes, or the first one if it is longer. Empty if none is ready."""
        self._shown = b""
        while not self.source.stream.stop.is_set():
            self._fill(size)
            if self._spelling is None and self._pass_hole():
                continue
            if (spelling := self._spelling or self._detect()) is None:
                break
            if self._inside is not None:
                if self._leave_line(spelling):
                    continue
                break
            full = len(self._buffer) > size
            lines = json_document.as_lines(self._buffer, spelling, self.document) if self.document else self._buffer
            end = self._line_end_before(lines, size)
            if self.source.ended and not self.source.stream.rotated and not full:
                end = len(self._buffer)
            if end:
                self._shown = lines[:end]
                data = spelling.to_utf8(self._shown)
                last = self.source.ended and not self._line_end_after(lines, end) and not full
                return Block(data if data.endswith(b"\n") else data + b"\n", last, full)
            if full and size < MAX_ROW_BYTES:
                size = min(2 * size, MAX_ROW_BYTES)
            elif full and self.document:
                advice = "if the rows are an array within it, pipe it through jq -c '.NAME[]'"
                raise InputError(f"object {self.line:,} is longer than {MAX_ROW_BYTES >> 20} MiB; {advice}")
            elif full or (self.source.ended and self._buffer):
                self.dropped.append((TOO_LONG if full else CUT_BY_ROTATION, self.line))
                self._inside = ""
            else:
                break
        return Block(b"", self.finished, False)

    def advance(self, lines: int, left: int) -> None:
        """Consume the first `lines` lines of the last block, which leaves `left` of them."""
        end = len(self._shown)
        unfinished = self._line_end_before(self._shown, end) != end
        for _ in range(left):
            end = self._line_end_before(self._shown, end - 1)
        self.line += lines
        if unfinished and not left:
            self.line -= 1
            self._inside = LATE_TAIL
        self._consume(end)

    def _fill(self, size: int) -> None:
        # Reading past the block shows whether it is the last one.
        parts, held = [self._buffer], len(self._buffer)
        # A steady trickle down a pipe would otherwise hold its rows back until the block was full.
        deadline = time.monotonic() + POLL_SECONDS if self.source.stream.inode is None else math.inf
        while held <= size and not self.source.ended and (data := self.source.read(size + 1 - held)):
            parts.append(data)
            held += len(data)
            if time.monotonic() > deadline:
                break
        self._buffer = b"".join(parts)

    def _detect(self) -> Spelling | None:
        head = self._buffer[:FIRST_BLOCK_BYTES]
        found = detect_spelling(head, self._declared, self.source.ended)
        if found is None:
            return None
        spelling, mark_bytes = found
        if self._may_be_json:
            text = head[mark_bytes:].decode(spelling.codec, "replace")
            if json_document.may_become_document(text) and not self.source.ended and len(head) < FIRST_BLOCK_BYTES:
                return None
            self.document = json_document.document_kind(text)
        self._spell(spelling)
        self._consume(mark_bytes)
        return spelling

    def _pass_hole(self) -> bool:
        """Discard zeros at the start of the file. False if there are none."""
        is_in_hole = self._buffer.startswith(_HOLE) or (self.offset > 0 and self._buffer.startswith(b"\0"))
        rest = self._buffer.lstrip(b"\0") if is_in_hole else self._buffer
        if is_in_hole and not rest and self.source.ended and not self._followed:
            raise InputError("not a text file: it holds binary data, all of it zeros")
        self._consume(len(self._buffer) - len(rest))
        return is_in_hole

    def _spell(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self._newline = spelling.newline.encode(spelling.codec)

    def _leave_line(self, spelling: Spelling) -> bool:
        """Discard what is buffered of the current line. False if there was nothing to discard."""
        found = self._line_end_after(self._buffer, 0)
        end = found or len(self._buffer) - (0 if self.source.ended else len(self._buffer) % len(self._newline))
        rest = self._buffer[:end]
        if self._inside and spelling.to_utf8(rest).strip():
            self.dropped.append((self._inside, self.line))
            self._inside = ""
        if found:
            self.line += 1
            self._inside = None
        self._consume(end)
        return end > 0

    def _consume(self, size: int) -> None:
        self._head, self._tail = extend_edges(self._head, self._tail, self._buffer[:size])
        self._buffer = self._buffer[size:]
        self.offset += size

    def _line_end_before(self, raw: bytes, limit: int) -> int:
        width = len(self._newline)
        # In UTF-16 the bytes of a line end can also straddle two other characters.
        while (at := raw.rfind(self._newline, 0, limit)) >= 0 and at % width:
            limit = at + width - 1
        return at + width if at >= 0 else 0

    def _line_end_after(self, raw: bytes, start: int) -> int:
        width = len(self._newline)
        while (at := raw.find(self._newline, start)) >= 0 and at % width:
            start = at + 1
        return at + width if at >= 0 else 0


def _fingerprint(head: bytes, tail: bytes) -> str:
    return hashlib.blake2b(head + tail, digest_size=16).hexdigest()
