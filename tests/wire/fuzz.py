"""Coverage-guided fuzzing of the codec and of message validation: `make fuzz`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["tallywire"]):
    from tallywire.errors import LinkError
    from tallywire.transports.codec import FrameSplitter
    from tallywire.wire import frames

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
    number, *rows = msgpack.unpackb(reports[0])
    yield from (msgpack.packb((number, row, (None, (0, 1, 1)))) for row in rows)
    news = frames.news(1, {(0, "a", 1): [(0, 5)]}, [(0, 1, ["a"])])
    yield from (news, *victim.payloads(news + frames.hello(hello) + victim.fresh()[0].welcome(1.0)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, "-max_len=1024", corpus], one_input)
        atheris.Fuzz()
