"""Numbered reports, which are delivered exactly once. Both versions of the wire format have them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .. import limits
from ..errors import PeerError
from ..protocols.base import Message
from ..protocols.shapes import naturals
from ..transports.codec import decode, encode
from .keys import Key, is_label

Entries = Mapping[Key, Sequence[Message]]

GOODBYE = encode(())  # from a site that may come back

_SCALARS = {int, float, str, bytes, bool, type(None)}


class Loss(NamedTuple):
    """Elements of a metric that a site could not take, since its last report."""

    number: int
    dropped: int  # for want of room; they belong in the answers
    late: int  # outside the kept panes
    pane: int | None = None  # the newest that the dropped ones belong to, if the site says


class Problem(NamedTuple):
    """Calls or samples that became no element, such as a value of the wrong type or an unknown name."""

    name: str
    cause: str
    times: int


class Report(NamedTuple):
    """What a site's protocols had to say, under the next number of its sequence."""

    number: int
    entries: Entries
    losses: Sequence[Loss] = ()
    problems: Sequence[Problem] = ()


def encode_report(report: Report) -> bytes:
    """Most reports are tiny, so they carry no kind."""
    notes = [*(loss[:3] if loss.pane is None else loss for loss in report.losses), *report.problems]
    last = [(None, *notes)] if notes else []
    return encode((report.number, *entry_rows(report.entries), *last))


def parse_report(payload: bytes) -> Report | None:
    """None is a site's goodbye."""
    frame = decode(payload, maps=False)
    if frame == ():
        return None
    if type(frame) is not tuple or not naturals(frame[:1]):
        raise PeerError("bad frame: a report must be an array that starts with its number")
    if type(frame[-1]) is not tuple or frame[-1][:1] != (None,):
        return Report(frame[0], parse_entries(frame[1:]))
    notes = [_note(row) for row in frame[-1][1:]]
    losses = [note for note in notes if isinstance(note, Loss)]
    problems = [note for note in notes if isinstance(note, Problem)]
    return Report(frame[0], parse_entries(frame[1:-1]), losses, problems)


def entry_rows(entries: Entries) -> list[tuple[Any, ...]]:
    """A stream without a label or a pane is named by its metric's number alone."""
    return [(key.number if key.label is None and not key.pane else key, *sent) for key, sent in entries.items()]


def parse_entries(rows: Any) -> Entries:
    if type(rows) is not tuple:
        raise PeerError("bad frame: entries must be an array")
    entries: dict[Key, Sequence[Message]] = {}
    for row in rows:
        if type(row) is not tuple or not row:
            raise PeerError("bad frame: an entry must be an array that starts with its stream")
        key = _key(row[0])
        if key in entries:
            raise PeerError("bad frame: a repeated stream")
        entries[key] = _messages(row[1:])
    return entries


def check_words(messages: Iterable[Message]) -> None:
    """For a protocol that declares no shapes: a word is a scalar, or a tuple of scalars."""
    words = [word for message in messages for word in message]
    kinds = set(map(type, words))
    if tuple in kinds:
        kinds = (kinds - {tuple}) | {type(part) for word in words if type(word) is tuple for part in word}
    if not kinds <= _SCALARS:
        raise ValueError("a word is nested too deeply")


def _key(stream: Any) -> Key:
    if type(stream) is int:
        return Key(stream, None, 0)
    if type(stream) is tuple and len(stream) == 3:
        key = Key(*stream)
        if type(key.number) is int and type(key.pane) is int and is_label(key.label):
            return key
    raise PeerError("bad frame: a malformed stream")


def _messages(messages: tuple[Any, ...]) -> Sequence[Message]:
    for message in messages:
        if type(message) is not tuple or not message or type(message[0]) is not int or message[0] < 0:
            raise PeerError("bad frame: a message must be an array that starts with its kind")
    return messages


def _note(row: Any) -> Loss | Problem:
    types = tuple(map(type, row)) if type(row) is tuple else ()
    if types in ((int, int, int), (int, int, int, int)) and naturals(row[:3]):
        return Loss(*row)
    if types == (str, str, int):
        problem = Problem(*row)
        short = len(problem.name) <= limits.NAME_CHARS and len(problem.cause) <= limits.CAUSE_CHARS
        if short and naturals((problem.times,)):
            return problem
    raise PeerError("bad frame: a loss needs three natural numbers, and a problem a name, a cause and a number")
