"""`tallywire run` on ten million CSV rows, beside a plain loop. Both are whole processes, timed in CPU seconds."""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import finish, ratio, table, verdict

FLIGHTS = Path(__file__).parent.parent / "examples" / "data" / "flights.csv.gz"

PLAIN = """
import collections, csv, sys

def main():
    top, delays = collections.Counter(), []
    with open(sys.argv[1], newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            top[row[3]] += 1
            if row[4] != "NA":
                delays.append(float(row[4]))
    delays.sort()
    print(top.most_common(10), [delays[int(share * len(delays))] for share in (0.5, 0.9, 0.99)])

main()
"""


def measure(*arguments: object) -> tuple[float, float, str]:
    """CPU seconds, peak megabytes and output."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output


def main() -> None:
    header, *rows = gzip.decompress(FLIGHTS.read_bytes()).splitlines(keepends=True)
    found = {}
    with tempfile.TemporaryDirectory() as directory:
        for count in (10**6, 10**7):
            path = Path(directory, f"{count}.csv")
            with path.open("wb") as file:
                file.write(header)
                for start in range(0, count, len(rows)):
                    file.writelines(rows[: count - start])
            job = (
                "-m",
                "tallywire",
                "run",
                path,
                "--site-by",
                "carrier",
                "--top",
                "dest",
                "--quantiles",
                "dep_delay",
                "--json",
            )
            runs = [(measure(*job), measure("-c", PLAIN, path)) for _ in range(3)]
            found[count] = [min(own) for own in zip(*runs, strict=True)]
            assert json.loads(found[count][0][2])["rows"] == count
    row = table("Rows", "`run`", "Its memory", "`csv.reader` loop", "Its memory", "Faster by", "Target")
    for count, (ours, theirs) in found.items():
        sizes = [cell for seconds, size, _ in (ours, theirs) for cell in (f"{seconds:.1f} s", f"{size:.0f} MB")]
        row(f"{count:,}", *sizes, *ratio("run", theirs[0] / ours[0], 2 if count == 10**7 else None))
    (small, _), (large, _) = found.values()
    met = verdict("run at ten times the size", large[0] <= 10 * small[0] and large[1] <= 1.25 * small[1])
    time, memory = large[0] / small[0], large[1] / small[1]
    print(f"\nTen times the rows take {time:.1f}× the time and {memory:.2f}× the memory: {met}.")


if __name__ == "__main__":
    main()
    finish()
