"""Reading an access log's clients, paths and sizes, beside a loop over a regular expression. Timed in CPU seconds."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tallywire.inputs import Column, ReadOptions, read_chunks

from .harness import best, cpu_seconds, finish, latencies, paths, table, verdict

LINES = 300_000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{}.0.0.0 Safari/537.36"
COMBINED = '%h %l %u %t "%r" %>s %b "%{Referer}i" "%{User-Agent}i"'
COLUMNS = [Column("client", "text"), Column("path", "text"), Column("bytes", "number")]
PEER = r'(\S+) \S+ \S+ \[[^]]+\] "\S+ ([^ ?]+)[^"]*" \d+ (\d+) '


class Case(NamedTuple):
    """A log and a way to read it. The loop is told how many words its prefix has."""

    name: str
    prefix: str = ""
    log_format: str | None = None
    has_arrow: bool = True


CASES = (
    Case("Combined"),
    Case("Behind a syslog prefix", prefix="%b %d %H:%M:%S web1 nginx: "),
    Case("Without pyarrow", has_arrow=False),
    Case("By `--log-format`", log_format=COMBINED),
)


def access_lines(count: int, prefix: str = "") -> Iterator[str]:
    """200 requests a second, with Zipf paths and clients, log-normal sizes, and a query in every tenth."""
    clients = (np.random.default_rng(3).zipf(1.2, count) % 2**16).tolist()
    sizes = (latencies(count) * 50_000).astype(int).tolist()
    for number, path in enumerate(paths(count, 10**5)):
        moment = time.gmtime(1_700_000_000 + number // 200)
        client = clients[number]
        query = "" if number % 10 else f"?id={number}"
        yield (
            f"{time.strftime(prefix, moment)}10.0.{client >> 8}.{client & 255} - - "
            f'[{time.strftime("%d/%b/%Y:%H:%M:%S +0000", moment)}] "GET {path}{query} HTTP/1.1" 200 {sizes[number]} '
            f'"https://example.org/" "{AGENT.format(100 + client % 30)}"\n'
        )


def read_with_tallywire(path: Path, case: Case) -> None:
    import pyarrow

    sys.modules["pyarrow"] = pyarrow if case.has_arrow else None
    try:
        chunks = read_chunks(str(path), COLUMNS, ReadOptions(log_format=case.log_format))
        assert sum(chunk.rows for chunk in chunks) == LINES
    finally:
        sys.modules["pyarrow"] = pyarrow


def read_with_loop(path: Path, case: Case) -> None:
    """It gives what the reader does: a code for each client and path, and each size as a number."""
    match = re.compile(r"\S+ " * case.prefix.count(" ") + PEER).match
    clients, urls, rows = {}, {}, []
    with path.open() as file:
        for line in file:
            client, url, size = match(line).groups()
            rows += clients.setdefault(client, len(clients)), urls.setdefault(url, len(urls)), int(size)
    assert len(rows) == 3 * LINES


def main() -> None:
    row = table("Access log", "A line takes", "The loop takes", "Faster by")
    with tempfile.TemporaryDirectory() as directory:
        for case in CASES:
            path = Path(directory, f"{len(case.prefix)}.log")
            if not path.exists():
                path.write_text("".join(access_lines(LINES, case.prefix)))
            readers = (partial(read, path, case) for read in (read_with_tallywire, read_with_loop))
            ours, theirs = best(*(partial(cpu_seconds, read) for read in readers), rounds=3)
            row(case.name, *(f"{seconds / LINES * 1e6:.1f} µs" for seconds in (ours, theirs)), f"{theirs / ours:.1f}×")
            if case is CASES[0]:
                verdict("an access log is read faster than by the loop", ours < theirs)


if __name__ == "__main__":
    main()
    finish()
