"""What a coordinator sends to a site after the welcome. Version 1 has only `News`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import limits
from ..errors import PeerError
from ..protocols.shapes import naturals
from ..transports.codec import check_nesting, decode, encode
from . import frames
from .keys import Label, is_label
from .reports import Entries, entry_rows, parse_entries


class Admitted(NamedTuple):
    """The labels of a pane that takes no more."""

    number: int
    pane: int
    labels: Sequence[Label]


class News(NamedTuple):
    """An acknowledgement, which is 0 if there is none, and messages for the site's protocols."""

    acked: int
    entries: Entries
    admitted: Sequence[Admitted] = ()


class Synced(NamedTuple):
    """All that came before the `Sync` of this serial number is committed."""

    serial: int


class Time(NamedTuple):
    """The answer to a `Stamp` that was off."""

    now: float
    stamp: float
    lag: float


class Binding(NamedTuple):
    """How a site reports one definition of a metric."""

    number: int
    generation: int  # rises when the operator resets or removes the name
    sites: int  # that its protocols plan for


class Offer(NamedTuple):
    """What a name means to sites that have not declared it. Without a binding, the name is gone."""

    name: str
    binding: Binding | None = None
    options: dict[str, Any] | None = None
    configured: bool = False  # by the operator, not declared by a site


class Verdict(NamedTuple):
    """The answer to a `Declare`. It comes again whenever it changes. Without a binding, it is a refusal."""

    serial: int
    binding: Binding | None
    trouble: str = ""  # why it was refused, or what it conflicts with


Notice = News | Synced | Time | Offer | Verdict

_KINDS: dict[type, int] = {Synced: frames.SYNCED, Time: frames.TIME, Offer: frames.OFFER, Verdict: frames.VERDICT}


def encode_notice(notice: Notice) -> bytes:
    if not isinstance(notice, News):
        return encode((_KINDS[type(notice)], *notice))
    if notice.entries or notice.admitted:
        return encode((frames.NEWS, notice.acked, entry_rows(notice.entries), notice.admitted))
    return encode(notice.acked)


def parse_notice(payload: bytes) -> Notice:
    """Raises `Refused` if the frame is a refusal."""
    frame = decode(payload)
    if type(frame) is int:
        return _news(frame, (), ())
    match frame:
        case (frames.SYNCED, int(serial)):
            return Synced(serial)
        case (frames.TIME, now, stamp, lag) if all(map(frames.is_time, (now, stamp, lag))):
            return Time(now, stamp, lag)
        case (frames.OFFER, *fields):
            return parse_offer(tuple(fields))
        case (frames.VERDICT, int(serial), binding, str(trouble)):
            return Verdict(serial, None if binding is None else _binding(binding), frames.loggable(trouble))
    return _news(*frames.expect(frame, frames.NEWS, 3)[:3])


def parse_offer(fields: Any) -> Offer:
    match fields:
        case (str(name), None, None, False):
            return Offer(name)
        case (str(name), binding, dict(options), bool(configured)) if options.get("name") == name:
            check_nesting(options.values())
            return Offer(name, _binding(binding), options, configured)
    raise PeerError("bad frame: a malformed offer of a metric")


def _binding(fields: Any) -> Binding:
    if type(fields) is tuple and len(fields) == 3 and naturals(fields):
        binding = Binding(*fields)
        if 0 < binding.sites <= limits.SITES:
            return binding
    raise PeerError("bad frame: a binding needs a number, a generation and a number of sites")


def _news(acked: Any, rows: Any, admitted: Any) -> News:
    if not naturals((acked,)) or type(admitted) is not tuple:
        raise PeerError("bad frame: news needs an acknowledgement")
    for row in admitted:
        if type(row) is not tuple or tuple(map(type, row)) != (int, int, tuple) or not all(map(is_label, row[2])):
            raise PeerError("bad frame: admitted labels need a metric, a pane and text")
    return News(acked, parse_entries(rows), [Admitted(*row) for row in admitted])
