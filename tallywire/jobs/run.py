"""`tallywire run`: files through a local swarm."""

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import anyio

from ..actors.swarm import Swarm
from ..errors import InputError
from .dealing import Books, Job, Progress, UnplannedSite, deal, site_names

_SAMPLE_ROWS = 200_000  # of each file, in which to look for sites; most files show them all by then


async def run_files(job: Job, paths: Sequence[str], transport: str, start: Callable[[int], Progress]) -> dict[str, Any]:
    """Return the report. `start` is told how many bytes there are to read."""
    with ExitStack() as stack:
        shown = {}  # a pipe can be read only once, so it is copied if it must be read twice
        for path in paths:
            copy = job.site_by is not None and (path == "-" or (os.path.exists(path) and _is_stream(path)))
            shown[await _spool(path, stack) if copy else path] = "standard input" if path == "-" else path
        sources = list(shown) if any(path not in shown for path in paths) else list(paths)
        size = sum(map(_size, sources))
        try:
            try:
                names = await site_names(job, sources, lambda _: None, _SAMPLE_ROWS)
                report, books = await _track(job, sources, names, transport, start(size))
            except UnplannedSite:  # nothing has been shown yet, so it is enough to start again with them all
                progress = start(2 * size)
                report, books = await _track(
                    job, sources, await site_names(job, sources, progress), transport, progress
                )
        except InputError as error:
            message = str(error)
            for source, name in shown.items():
                message = message.replace(source, name) if source not in paths else message
            raise InputError(message) from None
    books.skipped = [skip._replace(source=shown.get(skip.source, skip.source)) for skip in books.skipped]
    return with_books(report, books, job)


async def _track(
    job: Job, paths: Sequence[str], names: Sequence[str], transport: str, progress: Progress
) -> tuple[dict[str, Any], Books]:
    async with Swarm(job.metrics, len(names), transport, job.seed) as swarm:
        books = await deal(job, paths, dict(zip(names, swarm.sites, strict=True)), swarm.settle, progress)
        return swarm.report() | {"sites": dict.fromkeys(names, "left")}, books


def with_books(report: dict[str, Any], books: Books, job: Job) -> dict[str, Any]:
    if job.check:
        books.truth.annotate(report)
    report["traffic"] |= {"forwarding_bytes": books.forwarding_bytes, "forwarding_measured": True}
    return report | {"rows": books.rows, "skipped": [skip._asdict() for skip in books.skipped]}


def _is_stream(path: str) -> bool:
    return not (os.path.isfile(path) or os.path.isdir(path))


def _size(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


async def _spool(path: str, stack: ExitStack) -> str:
    copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="tallywire-"))  # noqa: SIM115
    try:
        descriptor = os.dup(0) if path == "-" else os.open(path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        regular = os.path.isfile(descriptor) or os.path.samestat(os.fstat(descriptor), os.stat(os.devnull))
        while True:
            await (anyio.lowlevel.checkpoint() if regular else anyio.wait_readable(descriptor))
            if not (data := os.read(descriptor, 1 << 20)):
                break
            copy.write(data)
        copy.flush()
    except OSError as error:
        raise InputError(f"cannot copy {path} to a temporary file: {error.strerror}") from None
    return copy.name
