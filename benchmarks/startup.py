"""How long a process takes to import the library, make a `Client` and record, beside the last release."""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import RELEASE, ROOT, extract_release, finish, ratio, table

_TURNS = 11
_PROGRAM = """
import time
began = time.perf_counter()
import tallywire as tw
client = tw.Client("memory://nobody", wait=False)
client.track(tw.Rank("latency", over="5m")).observe(1.0)
client.flush(0)
seconds = time.perf_counter() - began
import os, sys, psutil
print(seconds, psutil.Process().memory_info().rss / 2**20, sum(name.startswith("tallywire") for name in sys.modules))
sys.stdout.flush()
os._exit(0)
"""


def start(directory: Path) -> list[float]:
    """Seconds, megabytes, and modules of our own."""
    environment = os.environ | {"PYTHONPATH": str(directory), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM], cwd=directory, env=environment, capture_output=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    row = table(
        "Bytecode", "Start", "Memory", "Our modules", RELEASE, "Its memory", "Its modules", "Faster by", "Target"
    )
    with tempfile.TemporaryDirectory() as scratch:
        trees = Path(scratch, "ours"), Path(scratch, "release")
        shutil.copytree(ROOT / "tallywire", trees[0] / "tallywire", ignore=shutil.ignore_patterns("__pycache__"))
        extract_release(trees[1])
        for bytecode in ("None", "Cached, as after pip install"):
            turns = [[start(tree) for tree in trees] for _ in range(_TURNS)]
            ours, theirs = ([*map(statistics.median, zip(*own, strict=True))] for own in zip(*turns, strict=True))
            cells = [
                [f"{seconds:.2f} s", f"{memory:.0f} MB", f"{modules:.0f}"]
                for seconds, memory, modules in (ours, theirs)
            ]
            row(bytecode, *cells[0], *cells[1], *ratio(f"start, {bytecode}", theirs[0] / ours[0], 1.34))
            compileall.compile_dir(scratch, quiet=1)
    finish()


if __name__ == "__main__":
    main()
