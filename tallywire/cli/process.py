"""What only a whole program may do: the event loop, signals, logging, limits and the terminal."""

import contextlib
import json
import logging
import resource
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import anyio
import uvloop
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from ..actors.tasks import background
from ..outputs.tables import render


def run_loop(work: Callable[[anyio.CancelScope], Awaitable[None]]) -> int:
    """Run on uvloop. SIGINT and SIGTERM cancel the scope that `work` is given. Return the signal, or 0."""
    caught = 0

    async def main() -> None:
        stop = anyio.CancelScope()

        async def listen(signals: Any) -> None:
            nonlocal caught
            async for number in signals:
                caught = number
                stop.cancel()

        with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with background() as group:
                group.start_soon(listen, signals)
                await work(stop)

    with contextlib.suppress(ValueError, OSError):  # each site of a swarm or a coordinator takes a descriptor
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    uvloop.run(main())
    return caught


def log_to_stderr(level: int) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logger = logging.getLogger("tallywire")
    logger.addHandler(handler)
    logger.setLevel(level)


def out(line: str) -> None:
    print(line, flush=True)


def err(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def show(report: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        out(json.dumps(report, indent=2, allow_nan=False))
    else:
        Console().print(render(report))


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int], Callable[[int], None]]]:
    """Give a function that takes the total and returns one that advances the bar."""
    columns = "tracking", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:

        def start(total: int) -> Callable[[int], None]:
            for earlier in bar.task_ids:
                bar.remove_task(earlier)
            task = bar.add_task("", total=total or None)
            return lambda done: bar.advance(task, done)

        yield start
