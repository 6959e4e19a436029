"""`python -m benchmarks [SECTION...]` prints Markdown tables, and exits with 1 if a target is missed."""

import os
import platform
import subprocess
import sys

SECTIONS = "recording", "messaging", "files", "traffic", "scale", "space"

if __name__ == "__main__":
    chosen = sys.argv[1:] or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        sys.exit(f"the sections are {', '.join(SECTIONS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    # Each in a process of its own, so that none inherits another's heap.
    codes = [subprocess.run([sys.executable, "-m", f"benchmarks.{section}"]).returncode for section in chosen]
    sys.exit(any(codes))
