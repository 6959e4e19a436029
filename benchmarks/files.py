"""`tallywire run` beside DuckDB on one thread. Each is a whole process, start-up included, timed in CPU seconds."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .harness import finish, table, verdict

ROWS = 2_000_000
ROUNDS = 3
NAMES = ("time", "client", "path", "status", "ms", "user")
USERS = 200_000

RUN = "from tallywire.cli import main; main()"
RUN_WITHOUT_PYARROW = "import sys; sys.modules['pyarrow'] = None; " + RUN
DUCKDB = """
import sys, duckdb
connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
connection.sql("set enable_progress_bar = false")
print(connection.sql(sys.argv[1]).fetchall()[0][0])
"""

TOP_AND_PERCENTILES = ("--top", "path", "--quantiles", "ms")
SAME_IN_SQL = "select count(*), approx_top_k(path, 10), approx_quantile(ms, [0.5, 0.9, 0.99]) from '{}'"
BY_USER_IN_SQL = (
    "select sum(count(*)) over (), approx_quantile(ms, [0.5, 0.9, 0.99]) from '{}' group by user order by count(*) desc"
    " limit 100"
)


class Case(NamedTuple):
    """One file and question. `most` is how many times DuckDB's time we may take, where we have promised that."""

    title: str
    file: str
    most: float | None = None
    flags: Sequence[str] = TOP_AND_PERCENTILES
    query: str = SAME_IN_SQL
    program: str = RUN


CASES = (
    Case("CSV", "rows.csv", 3),
    Case("CSV, a blank line after each row", "spaced.csv", 3),
    Case("JSON Lines", "rows.jsonl", 3),
    Case("JSON array", "rows.json"),
    Case("Parquet", "rows.parquet"),
    Case("CSV, `--by` on 200,000 values", "rows.csv", None, ("--quantiles", "ms", "--by", "user"), BY_USER_IN_SQL),
    Case("CSV, without pyarrow", "rows.csv", program=RUN_WITHOUT_PYARROW),
)


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def measure(directory: Path, *arguments: object) -> Cost:
    # An installed package has its bytecode, so both sides may keep theirs between rounds.
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(directory / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output)


def requests(count: int) -> Iterator[tuple[object, ...]]:
    """Zipf(1.2) over 5,000 paths, log-normal latencies, 50,000 clients and 200,000 users."""
    random = np.random.default_rng(1)
    for start in range(0, count, 50_000):
        size = min(50_000, count - start)
        yield from zip(
            np.datetime_as_string(
                np.datetime64("2024-01-01T00:00:00") + np.arange(start, start + size) // 100
            ).tolist(),
            (f"10.0.{number >> 8}.{number & 255}" for number in random.integers(0, 50_000, size).tolist()),
            (f"/page/{number}" for number in (random.zipf(1.2, size) % 5000).tolist()),
            random.choice([200, 200, 200, 404, 500], size).tolist(),
            random.lognormal(3, 1, size).round(3).tolist(),
            (f"u{number}" for number in random.integers(0, USERS, size).tolist()),
            strict=True,
        )


def write_files(directory: Path, count: int) -> None:
    directory.mkdir()
    with (directory / "rows.csv").open("w") as rows, (directory / "spaced.csv").open("w") as spaced:
        for row in (NAMES,), requests(count):
            for line in (",".join(map(str, values)) for values in row):
                rows.write(line + "\n")
                spaced.write(line + "\n\n")
    for name, options in {"rows.jsonl": "json", "rows.json": "json, array", "rows.parquet": "parquet"}.items():
        copy = f"copy (from '{directory / 'rows.csv'}') to '{directory / name}' (format {options})"
        measure(directory.parent, "import sys, duckdb; duckdb.sql(sys.argv[1])", copy)


def run(directory: Path, case: Case, count: int) -> Cost:
    cost = measure(directory.parent, case.program, "run", directory / case.file, "--sites", 4, "--json", *case.flags)
    assert json.loads(cost.output)["rows"] == count
    return cost


def main(count: int = ROWS) -> None:
    seconds = {}
    with tempfile.TemporaryDirectory() as name:
        large, small = Path(name, "large"), Path(name, "small")
        write_files(large, count)
        write_files(small, count // 4)
        row = table(f"{count:,} rows", "`run`", "DuckDB", "Ratio", "Memory", "At a quarter of the rows")
        for case in CASES:
            quarter = run(small, case, count // 4)
            query = case.query.format(large / case.file)
            rounds = [(run(large, case, count), measure(large.parent, DUCKDB, query)) for _ in range(ROUNDS)]
            ours, theirs = map(min, zip(*rounds, strict=True))
            assert int(theirs.output) == count
            ratio = ours.seconds / theirs.seconds
            times = f"{ours.seconds:.1f} s", f"{theirs.seconds:.1f} s", f"{ratio:.1f}×"
            row(case.title, *times, f"{ours.megabytes:.0f} MB", f"{quarter.megabytes:.0f} MB")
            verdict(f"{case.title}: time", case.most is None or ratio <= case.most)
            verdict(f"{case.title}: flat memory", ours.megabytes <= 1.25 * quarter.megabytes)
            seconds[case] = ours.seconds
    verdict("blank lines cost nothing", seconds[CASES[1]] <= 1.2 * seconds[CASES[0]])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    finish()
