"""The frames of the wire format (docs/wire-format.md), and the checks of their shape."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .. import limits
from ..errors import PeerError, Refused
from ..protocols.base import Message
from ..protocols.shapes import naturals
from ..transports.codec import check_nesting, decode, encode
from .keys import Key

MAGIC, VERSION = "tallywire", 1
WELCOME, REFUSAL, NEWS, QUERY, ANSWER = range(1, 6)

Entries = Mapping[Key, Sequence[Message]]
Losses = Sequence[Sequence[int]]  # (metric, dropped, late)
Admitted = Sequence[tuple[int, int, Sequence[str]]]  # (metric, pane, labels) of panes that take no more labels

_TUPLE, _INT = {tuple}, {int}
_SCALARS = {int, float, str, bytes, bool, type(None)}


class Hello(NamedTuple):
    role: str = "query"
    token: str = ""
    name: str = ""
    incarnation: bytes = b""
    run: bytes = b""  # empty until a coordinator has welcomed this incarnation
    acked: int = 0
    sealed: int = 0

    def __repr__(self) -> str:
        return f"Hello({self.role!r}, name={self.name!r})"  # no token


class Welcome(NamedTuple):
    run: bytes = b""
    sites: int = 0
    metrics: tuple[dict[str, Any], ...] = ()
    acked: int = 0
    now: float = 0.0


def _fields(record: Hello | Welcome) -> dict[str, Any]:
    return {name: value for name, value in record._asdict().items() if value}


def _known_fields(defaults: Mapping[str, Any], fields: Any, what: str) -> dict[str, Any]:
    """Unknown fields are ignored, so that later releases can add some."""
    if type(fields) is not dict:
        raise PeerError(f"bad frame: the {what} has no fields")
    check_nesting(fields.values())
    for name, default in defaults.items():
        if type(fields.get(name, default)) is not type(default):
            raise PeerError(f"bad frame: the {what}'s {name} has the wrong type")
    return {name: fields[name] for name in defaults if name in fields}


def hello(fields: Hello) -> bytes:
    return encode((MAGIC, VERSION, _fields(fields)))


def parse_hello(payload: bytes) -> Hello:
    frame = decode(payload)
    if type(frame) is not tuple or len(frame) != 3 or frame[0] != MAGIC or type(frame[1]) is not int:
        raise PeerError("bad frame: expected a tallywire hello")
    if frame[1] != VERSION:
        raise Refused(f"wire format version {frame[1]} is not supported; the coordinator has {VERSION}", "version")
    found = Hello(**_known_fields(Hello._field_defaults, frame[2], "hello"))
    if found.role not in ("site", "query") or not naturals((found.acked, found.sealed)):
        raise PeerError("bad frame: the hello has an unknown role or a negative number")
    if found.role == "site" and not (0 < len(found.name) <= 2 * limits.NAME_CHARS and 0 < len(found.incarnation) <= 32):
        raise PeerError("bad frame: a site needs a name and an incarnation")
    return found


def welcome(fields: Welcome) -> bytes:
    return encode((WELCOME, _fields(fields)))


def parse_welcome(payload: bytes) -> Welcome:
    found = Welcome(**_known_fields(Welcome._field_defaults, expect(decode(payload), WELCOME, 1)[0], "welcome"))
    if not 0 < found.sites <= limits.SITES or set(map(type, found.metrics)) != {dict} or not abs(found.now) < 1e15:
        raise PeerError("bad frame: the welcome has no sites, metrics or time")
    return found


def refusal(error: Refused | PeerError) -> bytes:
    return encode((REFUSAL, error.code if isinstance(error, Refused) else "invalid", str(error)[:500]))


def expect(frame: Any, kind: int, least: int) -> tuple[Any, ...]:
    """The fields of a frame of this kind. A refusal is raised."""
    if type(frame) is not tuple or not frame or type(frame[0]) is not int:
        raise PeerError("bad frame: expected an array that starts with its kind")
    if frame[0] == REFUSAL and kind != QUERY and tuple(map(type, frame)) == (int, str, str):
        raise Refused(frame[2] if frame[2].isprintable() else repr(frame[2]), frame[1])  # it ends up in logs
    if frame[0] != kind or len(frame) <= least:
        raise PeerError(f"bad frame: expected kind {kind} with {least} fields, not {frame[0]} with {len(frame) - 1}")
    return frame[1:]


def report(number: int, entries: Entries, losses: Losses = ()) -> bytes:
    """Reports and acknowledgements are nearly all frames, and most are tiny, so they carry no kind."""
    return encode((number, *_rows(entries), *([(None, *losses)] if losses else ())))


def parse_report(payload: bytes) -> tuple[int, Entries, Losses] | None:
    """None is a site's goodbye."""
    frame = decode(payload, maps=False)
    if frame == ():
        return None
    if type(frame) is not tuple or not naturals(frame[:1]):
        raise PeerError("bad frame: a report must be an array that starts with its number")
    rows, losses = frame[1:], frame[:0]
    if type(frame[-1]) is tuple and frame[-1][:1] == (None,):
        rows, losses = rows[:-1], frame[-1][1:]
    if not all(type(loss) is tuple and len(loss) == 3 and naturals(loss) for loss in losses):
        raise PeerError("bad frame: a loss needs three natural numbers")
    return frame[0], _entries(rows), losses


def news(acked: int, entries: Entries, admitted: Admitted = ()) -> bytes:
    return encode((NEWS, acked, _rows(entries), admitted) if entries or admitted else acked)


def parse_news(payload: bytes) -> tuple[int, Entries, Admitted]:
    frame = decode(payload, maps=False)
    acked, rows, admitted = (frame, (), ()) if type(frame) is int else expect(frame, NEWS, 3)[:3]
    if not naturals((acked,)) or type(admitted) is not tuple:
        raise PeerError("bad frame: news needs an acknowledgement")
    for row in admitted:
        if type(row) is not tuple or tuple(map(type, row)) != (int, int, tuple) or set(map(type, row[2])) != {str}:
            raise PeerError("bad frame: admitted labels need a metric, a pane and text")
    return acked, _entries(rows), admitted


def bye() -> bytes:
    return encode(())


def check_words(messages: Iterable[Message]) -> None:
    """For a protocol that declares no shapes: a word is a scalar, or a tuple of scalars."""
    words = [word for message in messages for word in message]
    kinds = set(map(type, words))
    if tuple in kinds:
        kinds = (kinds - _TUPLE) | {type(part) for word in words if type(word) is tuple for part in word}
    if not kinds <= _SCALARS:
        raise ValueError("a word is nested too deeply")


def _rows(entries: Entries) -> list[tuple[Any, ...]]:
    return [(key[0] if key[1] is None and not key[2] else key, *messages) for key, messages in entries.items()]


def _entries(rows: Any) -> Entries:
    if type(rows) is not tuple:
        raise PeerError("bad frame: entries must be an array")
    entries: dict[Key, Sequence[Message]] = {}
    for row in rows:
        if type(row) is not tuple or not row:
            raise PeerError("bad frame: an entry must be an array that starts with its stream")
        key, messages = (row[0], None, 0) if type(row[0]) is int else row[0], row[1:]
        if not _is_key(key) or key in entries:
            raise PeerError("bad frame: a malformed or repeated stream")
        if messages:
            kinds = [message[0] for message in messages] if set(map(type, messages)) == _TUPLE and all(messages) else []
            if set(map(type, kinds)) != _INT or min(kinds) < 0:
                raise PeerError("bad frame: a message must be an array that starts with its kind")
        entries[key] = messages
    return entries


def _is_key(key: Any) -> bool:
    if type(key) is not tuple or len(key) != 3 or type(key[0]) is not int or type(key[2]) is not int:
        return False
    return key[1] is None or type(key[1]) is int or (type(key[1]) is str and len(key[1]) <= limits.LABEL_CHARS)
