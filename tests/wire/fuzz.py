"""Coverage-guided fuzzing of frames in both directions, declarations and stored state: `make fuzz`.

An input's first byte chooses the target, and the rest is its data.
"""

import contextlib
import logging
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["tallywire"]):
    import tallywire as tw
    from tallywire.metrics import to_dict
    from tallywire.transports.codec import FrameSplitter
    from tallywire.wire import frames, news
    from tallywire.wire.bundles import Declare, Open, Retire, Stamp, Sync, encode_bundles
    from tallywire.wire.keys import Key
    from tests.world import START, World, payloads

    from . import victim


def codec(data):
    splitter = FrameSplitter(4096)
    splitter.feed(data)
    with contextlib.suppress(tw.LinkError):
        list(iter(splitter.next, None))
    with contextlib.suppress(tw.LinkError):
        World([tw.Count("c")]).hub.greet(frames.parse_hello(data))


def declaration(data):
    victim.declaring().survives(b"\x04" + data)


def _patched(stored, data):
    """A few bytes overwritten at one place, since a whole state is too long to be an input."""
    place = int.from_bytes(data[:3]) % len(stored)
    return stored[:place] + data[3:12] + stored[place + len(data[3:12]) :]


def snapshot(data):
    own = victim.numbered() if data[-1:] < b"\x80" else victim.sliding()
    own.opens_or_refuses(_patched(own.journalled[0], data), own.journalled[1], role="coordinator")


def journal(data):
    own = victim.sliding()
    stored, (*records, last) = own.journalled
    own.opens_or_refuses(stored, [*records, _patched(last, data)], role="coordinator")


def site_state(data):
    own = victim.numbered() if data[-1:] < b"\x80" else victim.sliding()
    own.opens_or_refuses(_patched(own.site_stored[0], data), own.site_stored[1], role="site")


TARGETS = {
    "codec": codec,
    "report": lambda data: victim.numbered().survives(data),
    "bundle": lambda data: victim.sliding().survives(data),
    "declaration": declaration,
    "welcome": lambda data: victim.declaring().site_survives(data, welcomed=False),
    "notice": lambda data: victim.declaring().site_survives(data, welcomed=True),
    "snapshot": snapshot,
    "journal": journal,
    "site state": site_state,
}


def one_input(data):
    if data:
        list(TARGETS.values())[data[0] % len(TARGETS)](data[1:])


def seeds():
    yield "codec", payloads(frames.hello(victim.numbered().hello))[0]
    number, *rows = msgpack.unpackb(victim.numbered().report)
    for row in rows:
        yield "report", msgpack.packb((number, row, (None, (0, 1, 1), (0, 1, 1, 0), ("name", "cause", 1))))
    for payload in victim.sliding().frames + victim.sliding().earlier:
        yield "bundle", payload
    yield "bundle", payloads(encode_bundles([Open(9, 0, ("a", "b"), 3), Stamp(START), Sync(1), Retire()])[0])[0]
    for metric in victim.METRICS[::4] + victim.SLIDING:
        yield "declaration", msgpack.packb(Declare(1, to_dict(metric) | {"name": "r", "unit": "s"}))
    _, peer = victim.declaring().fresh()
    yield "welcome", payloads(peer._greeting)[0]
    binding = news.Binding(0, 0, 2)
    for notice in (
        news.News(1, {Key(0, None, 0): [(0, 5)]}, [news.Admitted(0, 1, ["a"])]),
        news.Synced(1),
        news.Time(START, START + 100, 0.0),
        news.Offer("r", binding, to_dict(tw.Rank("r", over=60)), True),
        news.Verdict(0, binding, "trouble"),
    ):
        yield "notice", payloads(news.encode_notice(notice))[0]
    for name in ("snapshot", "journal", "site state"):
        yield from ((name, place.to_bytes(3) + tail) for place in range(0, 9000, 900) for tail in (b"\1", b"\xc0"))


if __name__ == "__main__":
    logging.getLogger("tallywire").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as corpus:
        for number, (target, seed) in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(bytes([list(TARGETS).index(target)]) + seed)
        atheris.Setup([*sys.argv, "-max_len=2048", "-timeout=30", corpus], one_input)
        atheris.Fuzz()
