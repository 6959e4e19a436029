"""`tallywire run` on logs, beside a loop over a regular expression. Both are whole processes, timed in CPU seconds."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .harness import finish, latencies, paths, table, verdict

LINES = 10**6
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{}.0.0.0 Safari/537.36"
COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
)
FLAGS = ("--sites", "2", "--top", "path", "--top", "client", "--quantiles", "bytes", "--json")

PLAIN = r"""
import collections, re, sys

def main():
    pattern = re.compile(r'(\S+) \S+ \S+ \[[^]]+\] "\S+ ([^ ?]+)[^"]*" \d+ (\d+) "[^"]*" "[^"]*"')
    paths, clients, sizes = collections.Counter(), collections.Counter(), []
    with open(sys.argv[1]) as file:
        for line in file:
            client, path, size = pattern.search(line).groups()
            clients[client] += 1
            paths[path] += 1
            sizes.append(int(size))
    sizes.sort()
    print(paths.most_common(10), clients.most_common(10), sizes[len(sizes) // 2])

main()
"""
WITHOUT_ARROW = "import sys; sys.modules['pyarrow'] = None; from tallywire.cli import main; main()"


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


def measure(*arguments: object) -> tuple[float, str]:
    """CPU seconds and output."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, output


def main() -> None:
    program = ("-m", "tallywire")
    cases = {
        "Combined": ("", program, ()),
        "Combined, behind a syslog prefix": ("%b %d %H:%M:%S web1 nginx: ", program, ()),
        "Combined, without pyarrow": ("", ("-c", WITHOUT_ARROW), ()),
        "Combined, by `--log-format`": ("", program, ("--log-format", COMBINED)),
    }
    row = table("Log", "`run`", "Regular-expression loop", "Faster by")
    with tempfile.TemporaryDirectory() as directory:
        for name, (prefix, command, flags) in cases.items():
            path = Path(directory, f"{len(prefix)}.log")
            if not path.exists():
                with path.open("w") as file:
                    file.writelines(access_lines(LINES, prefix))
            runs = [(measure(*command, "run", path, *FLAGS, *flags), measure("-c", PLAIN, path)) for _ in range(2)]
            (ours, report), (theirs, _) = (min(own) for own in zip(*runs, strict=True))
            assert json.loads(report)["rows"] == LINES
            row(name, f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.1f}×")
            if name == "Combined":
                verdict("an access log faster than the loop", ours < theirs)


if __name__ == "__main__":
    main()
    finish()
