"""Coverage-guided fuzzing of frames in both directions, declarations and stored state: `make fuzz`.

An input's first byte chooses the target, its second the victim's metric, and the rest is its data.
"""

import contextlib
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["tallywire"]):
    import tallywire as tw
    from tallywire.core import wire
    from tallywire.core.metrics import to_dict
    from tallywire.core.wire import Declare, Key, Open, Retire, Stamp, Sync, encode_bundles
    from tallywire.transports.codec import FrameSplitter, encode, framed, unframed
    from tests.world import START

    from . import victim


METRICS = victim.METRICS + victim.SLIDING


def hello(own, data):
    splitter = FrameSplitter(4096)
    splitter.feed(data)
    with contextlib.suppress(tw.LinkError):
        list(iter(splitter.next, None))
    with contextlib.suppress(tw.LinkError):
        found = wire.parse_hello(data)
        if found.role == "site":
            own.fresh()[0].core.greet(found)


TARGETS = {
    "hello": hello,
    "frame": lambda own, data: own.survives(data),
    "welcome": lambda own, data: own.site_survives(data, welcomed=False),
    "notice": lambda own, data: own.site_survives(data, welcomed=True),
    "snapshot": lambda own, data: own.opens_or_refuses(data, own.journalled[1], role="coordinator"),
    "journal": lambda own, data: own.opens_or_refuses(
        own.stored[0], [*own.journalled[1][:-1], data], role="coordinator"
    ),
    "site state": lambda own, data: own.opens_or_refuses(data, own.site_stored[1], role="site"),
}


def one_input(data):
    if len(data) > 1:
        list(TARGETS.values())[data[0] % len(TARGETS)](victim.single(data[1] % len(METRICS)), data[2:])


def seeds(own):
    (metric,) = own.metrics
    yield "hello", wire.encode_hello(own.hello)
    yield from (("frame", framed(payload)) for payload in own.frames + own.earlier)
    number = own.fresh()[1].member.applied + 1
    yield "frame", encode((number, (None, (0, 1, 1), (0, 1, 1, 0), ("name", "cause", 1))))
    yield "frame", *encode_bundles([Open(9, 0, ("a", "b"), 3), Stamp(START), Sync(1), Retire()])
    yield "frame", *encode_bundles([Declare(1, to_dict(metric) | {"eps": 0.25, "unit": "s", "description": "d"})])
    yield "welcome", own.fresh()[1]._greeting
    binding = wire.Binding(0, 0, 2)
    for notice in (
        wire.Acknowledgement(1, {Key(0, None, 0): [(0, 5)]}, [wire.Admitted(0, 1, ["a"])]),
        wire.Synced(1),
        wire.Time(START, START + 100, 0.0),
        wire.Offer(metric.name, binding._replace(number=1), to_dict(metric), True),
        wire.Verdict(0, binding, "trouble"),
    ):
        yield "notice", wire.encode_notice(notice)
    yield "snapshot", framed(own.journalled[0])
    yield "journal", framed(own.journalled[1][-1])
    yield "site state", framed(own.site_stored[0])


if __name__ == "__main__":
    logging.getLogger("tallywire").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as corpus:
        for place in range(len(METRICS)):
            for number, (target, frame) in enumerate(seeds(victim.single(place))):
                Path(corpus, f"{place}-{number}").write_bytes(
                    bytes([list(TARGETS).index(target), place]) + unframed(frame)
                )
        atheris.Setup([*sys.argv, "-max_len=8192", "-timeout=30", corpus], one_input)
        atheris.Fuzz()
