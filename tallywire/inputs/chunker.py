"""Make chunks of parsed blocks, holding them back while a column's reading is in doubt."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from tallywire.inputs.backlog import Backlog
from tallywire.inputs.convert import Converter, Learnt, Weighed
from tallywire.inputs.evidence import Ambiguous
from tallywire.inputs.model import Chunk, Skip, merge_skips

from ..limits import EVIDENCE_WAIT_SECONDS


class Parsed(NamedTuple):
    """A block, and what else its chunk needs.

    unreadable: the reason and the line of each row that was left out.
    sample: the text of one of them, if there are no other rows.
    cursor: makes the cursor that lies after the block, from what has been learnt by the time it is converted.
    """

    weighed: Weighed
    unreadable: list[tuple[str, int]]
    sample: str | None
    cursor: Callable[[Learnt], dict[str, Any]]
    progress: int


class Chunker:
    """The chunks of one input, through all its rotations. It says each note once."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._backlog: Backlog[Parsed] = Backlog()
        self._said: set[str] = set()
        self._notes: list[str] = []

    def note(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                self._notes.append(f"{self._source}: {note}")

    def add(self, parsed: Parsed, converter: Converter, *, more_to_come: bool) -> Iterator[Chunk]:
        """This block's chunk and those that waited before it, or none yet."""
        if self._is_decided(converter, more_to_come=more_to_come):
            yield from self._release(converter)
            yield self._chunk(parsed, converter)
        else:
            self._backlog.add(parsed)

    def idle(self, converter: Converter) -> Iterator[Chunk]:
        """No more rows are ready just now, so those that wait are read by thin evidence, or in the end refused."""
        if self._backlog and self._is_decided(converter, more_to_come=False):
            yield from self._release(converter)

    def finish(self, converter: Converter) -> Iterator[Chunk]:
        """The file has ended."""
        if self._backlog:
            converter.decide(more_to_come=False)
            yield from self._release(converter)

    def close(self) -> None:
        self._backlog.close()

    def _is_decided(self, converter: Converter, *, more_to_come: bool) -> bool:
        try:
            return converter.decide(more_to_come=more_to_come)
        except Ambiguous:
            if not more_to_come and self._backlog.seconds > EVIDENCE_WAIT_SECONDS:
                raise
            return False

    def _release(self, converter: Converter) -> Iterator[Chunk]:
        for parsed in self._backlog.drain():
            yield self._chunk(parsed, converter)

    def _chunk(self, parsed: Parsed, converter: Converter) -> Chunk:
        converted = converter.convert(parsed.weighed, self._source)
        unreadable = merge_skips(Skip(self._source, None, reason, 1, line) for reason, line in parsed.unreadable)
        if parsed.sample is not None:
            converted.samples[None] = parsed.sample
        self.note(converter.take_notes())
        notes = self._notes
        self._notes = []
        return Chunk(
            len(parsed.weighed.lines),
            converted.data,
            unreadable + converted.skipped,
            parsed.cursor(converter.learnt),
            parsed.progress,
            self._source,
            notes,
            samples=converted.samples,
        )
