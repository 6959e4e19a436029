"""The command line as real processes. Deadlines are long, since they are only there to end a test that has hung."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

COMMAND = [sys.executable, "-m", "tallywire"]
PATIENCE_SECONDS = 120


def run(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options)


def report_of(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@contextmanager
def started(*arguments, **options):
    """A process that ends with the block, or with this one: pytest-timeout exits without running any `finally`."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options) as process:
        # The guard's input ends when this process does, however that happens.
        guard = subprocess.Popen(["sh", "-c", f"read _; kill -9 {process.pid}"], stdin=subprocess.PIPE)
        try:
            yield process
        finally:
            guard.kill()
            guard.communicate()
            process.kill()


@contextmanager
def coordinator(*arguments, listen="tcp://127.0.0.1:0", **options):
    with started("coordinator", "--listen", listen, *arguments, **options) as process:
        line = process.stdout.readline()
        assert line.startswith("listening on "), process.stderr.read()
        process.url = line.split()[-1]
        yield process


def read_until(stream, text):
    """The first line that holds `text`."""
    passed = []
    while text not in (line := stream.readline()):
        assert line, f"no {text!r} in {passed}"
        passed.append(line)
    return line


def wait_for(condition, seconds=PATIENCE_SECONDS):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
