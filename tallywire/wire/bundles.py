"""A bundle is version 2's frame from a site: all that it has to say, as a run of short parts.

A part is a head byte, a length unless it is the last, and a body. The head is twice the part's
code, plus one if a length follows. It is below 0x80, so a bundle cannot be taken for a bare
report, which is a msgpack array.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgpack

from .. import limits
from ..errors import PeerError
from ..transports.codec import check_nesting, decode, framed
from .frames import is_time
from .keys import UNSURE, Label, is_label


class Numbered(NamedTuple):
    """A numbered report. A `lazy` one asks for no acknowledgement."""

    payload: bytes
    lazy: bool = False


class Declare(NamedTuple):
    """The site wants to report this metric. The answer is a `Verdict` with the same serial number."""

    serial: int
    options: dict[str, Any]


class AtPane(NamedTuple):
    """The messages that follow for this metric are as of this pane."""

    number: int
    pane: int
    began: float | None = None  # when the site took its first element; said once on a connection


class Open(NamedTuple):
    """From now on this slot stands for this sliding stream. Its next message tells it afresh."""

    slot: int
    number: int
    label: Label
    shadow: int | None = None  # up to this pane, the site's overflow may hold elements of the label


class Tell(NamedTuple):
    """A message of a sliding protocol."""

    slot: int
    message: bytes


class Stamp(NamedTuple):
    """The site's arrival time. The answer is a `Time`, and only if it is off."""

    now: float


class Sync(NamedTuple):
    """The answer is a `Synced`, once all that came before is committed."""

    serial: int


class Retire(NamedTuple):
    """The goodbye of a site that can never come back."""


Part = Numbered | Declare | AtPane | Open | Tell | Stamp | Sync | Retire

_REPORT, _LAZY_REPORT, _DECLARE, _AT_PANE, _OPEN, _STAMP, _SYNC, _RETIRE = range(8)
_FIRST_SLOT = 12  # the codes between are spare
_FAR_SLOT = 63  # its slot's number starts the body
_CODES: dict[type, int] = {
    Declare: _DECLARE,
    AtPane: _AT_PANE,
    Open: _OPEN,
    Stamp: _STAMP,
    Sync: _SYNC,
    Retire: _RETIRE,
}
_MOST_PARTS = 2**17  # in one frame; a site's own frames are cut at FRAME_TARGET, and a part takes three bytes


def is_bundle(payload: bytes) -> bool:
    return payload[:1] < b"\x80"


def encode_bundles(parts: Iterable[Part]) -> list[bytes]:
    """The parts in as few frames as their size allows."""
    frames = []
    bundle = bytearray()
    coded = [_coded(part) for part in parts]
    for place, (code, body) in enumerate(coded, 1):
        if place == len(coded) or len(bundle) + len(body) > limits.FRAME_TARGET:
            frames.append(framed(bytes(bundle) + bytes([2 * code]) + body))
            bundle.clear()
        else:
            bundle += bytes([2 * code + 1]) + _varint(len(body)) + body
    return frames


def parse_bundle(payload: bytes) -> list[Part]:
    parts: list[Part] = []
    for code, body in _split(payload):
        if len(parts) == _MOST_PARTS:
            raise PeerError(f"bad frame: more than {_MOST_PARTS:,} parts")
        parts.append(_parsed(code, body))
    return parts


def _coded(part: Part) -> tuple[int, bytes]:
    if isinstance(part, Tell):
        if _FIRST_SLOT + part.slot < _FAR_SLOT:
            return _FIRST_SLOT + part.slot, part.message
        return _FAR_SLOT, _varint(part.slot) + part.message
    if isinstance(part, Numbered):
        return _LAZY_REPORT if part.lazy else _REPORT, part.payload
    return _CODES[type(part)], msgpack.packb(part)


def _split(payload: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(payload):
        code, has_length = divmod(payload[start], 2)
        start += 1
        length = len(payload) - start
        if has_length:
            length, start = _read_varint(payload, start)
        if start + length > len(payload):
            raise PeerError("bad frame: a part runs past the end of its bundle")
        yield code, payload[start : start + length]
        start += length


def _parsed(code: int, body: bytes) -> Part:
    if _FIRST_SLOT <= code < _FAR_SLOT:
        return Tell(code - _FIRST_SLOT, body)
    if code == _FAR_SLOT:
        slot, start = _read_varint(body, 0)
        return Tell(slot, body[start:])
    if code in (_REPORT, _LAZY_REPORT):
        return Numbered(body, lazy=code == _LAZY_REPORT)
    if len(body) > limits.QUERY_BYTES:
        raise PeerError(f"bad frame: a part of code {code} cannot have {len(body):,} bytes")
    match decode(body):
        case (int(serial), dict(options)) if code == _DECLARE:
            check_nesting(options.values())
            return Declare(serial, options)
        case (int(number), int(pane), began) if code == _AT_PANE and (began is None or is_time(began)):
            return AtPane(number, pane, began)
        case (int(slot), int(number), label, int() | None as shadow) if code == _OPEN:
            if is_label(label) and label != UNSURE:
                return Open(slot, number, label, shadow)
        case (now,) if code == _STAMP and is_time(now):
            return Stamp(now)
        case (int(serial),) if code == _SYNC:
            return Sync(serial)
        case () if code == _RETIRE:
            return Retire()
    raise PeerError(f"bad frame: an unknown or malformed part of code {code}")


def _varint(number: int) -> bytes:
    """Seven bits to a byte, lowest first. A set top bit means that more follow."""
    out = bytearray()
    while number >= 0x80:
        out.append(number & 0x7F | 0x80)
        number >>= 7
    out.append(number)
    return bytes(out)


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    for place, byte in enumerate(data[start : start + 5]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, start + place + 1
    raise PeerError("bad frame: a length is cut short or too long")
