"""Coverage-guided fuzzing of the codec and of message validation: `make fuzz`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["tallywire"]):
    from tallywire.errors import LinkError
    from tallywire.runtime import frames
    from tallywire.transports.codec import FrameSplitter

    from . import victim


def one_input(data):
    splitter = FrameSplitter(4096)
    splitter.feed(data)
    with contextlib.suppress(LinkError):
        list(iter(splitter.next, None))
    for parse in (frames.parse_hello, frames.parse_welcome, frames.parse_news):
        with contextlib.suppress(LinkError):
            parse(data)
    try:
        frames.parse_report(data)
    except LinkError:
        return
    victim.survives(data)


def seeds():
    _, hello, reports = victim.warmed()
    kind, number, rows = msgpack.unpackb(reports[0])
    yield from (msgpack.packb((kind, number, [row], [(0, 1, 1)])) for row in rows)
    yield from (frames.hello(hello), frames.hello(hello)[4:], victim.fresh()[0].welcome(1.0)[4:])
    yield frames.news(1, {(0, "a", 1): [(0, 5)]}, [(0, 1, ["a"])])[4:]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, "-max_len=1024", corpus], one_input)
        atheris.Fuzz()
