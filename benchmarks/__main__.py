"""`python -m benchmarks [SECTION...]` prints Markdown tables, and exits with 1 if a figure is worse than is claimed.

A section is any module here that can be run as a program.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path


def sections() -> list[str]:
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [module.stem for module in modules if '\nif __name__ == "__main__":' in module.read_text()]


if __name__ == "__main__":
    chosen = sys.argv[1:] or sections()
    if not set(chosen) <= set(sections()):
        sys.exit(f"the sections are {', '.join(sections())}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    failed = []
    for section in chosen:
        print(f"\n## {section}", flush=True)
        # Each in a process of its own, so that none inherits another's heap.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{section}"]).returncode:
            failed.append(section)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
