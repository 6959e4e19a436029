"""The kinds of frame (docs/wire-format.md), and the three that open a connection: hello, welcome and refusal."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import limits
from ..errors import PeerError, Refused
from ..protocols.shapes import naturals
from ..transports.codec import check_nesting, decode, encode

MAGIC = "tallywire"
VERSION = 2
VERSIONS = (1, 2)  # that a coordinator serves
WELCOME, REFUSAL, NEWS, QUERY, ANSWER, SYNCED, TIME, OFFER, VERDICT = range(1, 10)

_TOKEN_BYTES = 32  # of an incarnation or an origin


class Hello(NamedTuple):
    """What a site or a query client says first."""

    role: str = "query"
    token: str = ""
    name: str = ""
    incarnation: bytes = b""  # names one sequence of numbered reports
    run: bytes = b""  # empty until a coordinator has welcomed this incarnation
    acked: int = 0
    sealed: int = 0
    origin: bytes = b""  # names the site's sliding windows, which outlive an incarnation
    version: int = VERSION

    def __repr__(self) -> str:
        return f"Hello({self.role!r}, name={self.name!r})"  # no token


class Welcome(NamedTuple):
    """The coordinator's answer to a hello."""

    run: bytes = b""
    sites: int = 0
    metrics: tuple[dict[str, Any], ...] = ()  # for query clients, and sites of version 1
    acked: int = 0
    now: float = 0.0  # arrival time
    offers: tuple[Any, ...] = ()  # the metrics, for sites of version 2
    lag: float = 0.0  # how far the wall clock is ahead of `now`
    resumed: bool = False  # whether the coordinator still holds this origin's windows apart from others'
    numbers: tuple[int, ...] = ()  # for a site that spoke version 1 before: the number of the metric at each index


def hello(fields: Hello) -> bytes:
    given = _fields(fields)
    return encode((MAGIC, given.pop("version"), given))


def parse_hello(payload: bytes) -> Hello:
    frame = decode(payload)
    if type(frame) is not tuple or len(frame) != 3 or frame[0] != MAGIC or type(frame[1]) is not int:
        raise PeerError("bad frame: expected a tallywire hello")
    _, version, fields = frame
    if version not in VERSIONS:
        raise Refused(f"wire format version {version} is not supported; the coordinator has 1 to {VERSION}", "version")
    found = Hello(**_known_fields(Hello._field_defaults, fields, "hello"))._replace(version=version)
    if found.role not in ("site", "query") or not naturals((found.acked, found.sealed)):
        raise PeerError("bad frame: the hello has an unknown role or a negative number")
    named = 0 < len(found.name) <= 2 * limits.NAME_CHARS and 0 < len(found.incarnation) <= _TOKEN_BYTES
    if found.role == "site" and not (named and len(found.origin) <= _TOKEN_BYTES):
        raise PeerError("bad frame: a site needs a name and an incarnation")
    return found


def welcome(fields: Welcome) -> bytes:
    return encode((WELCOME, _fields(fields)))


def parse_welcome(payload: bytes) -> Welcome:
    fields = expect(decode(payload), WELCOME, 1)[0]
    found = Welcome(**_known_fields(Welcome._field_defaults, fields, "welcome"))
    if not 0 < found.sites <= limits.SITES or not (is_time(found.now) and is_time(found.lag)):
        raise PeerError("bad frame: the welcome has no sites or time")
    if not set(map(type, found.metrics)) <= {dict} or not naturals((found.acked, *found.numbers)):
        raise PeerError("bad frame: the welcome's metrics are malformed")
    return found


def refusal(error: Refused | PeerError) -> bytes:
    return encode((REFUSAL, error.code if isinstance(error, Refused) else "invalid", str(error)[:500]))


def expect(frame: Any, kind: int, least: int) -> tuple[Any, ...]:
    """The fields of a frame of this kind. A refusal is raised."""
    if type(frame) is not tuple or not frame or type(frame[0]) is not int:
        raise PeerError("bad frame: expected an array that starts with its kind")
    if frame[0] == REFUSAL and kind != QUERY and tuple(map(type, frame)) == (int, str, str):
        raise Refused(loggable(frame[2]), frame[1])
    if frame[0] != kind or len(frame) <= least:
        raise PeerError(f"bad frame: expected kind {kind} with {least} fields, not {frame[0]} with {len(frame) - 1}")
    return frame[1:]


def is_time(value: Any) -> bool:
    return type(value) is float and abs(value) < limits.LATEST_SECONDS


def loggable(text: str) -> str:
    """A peer's text ends up in logs, where it must not forge a line or send an escape code."""
    return text if text.isprintable() else repr(text)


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
