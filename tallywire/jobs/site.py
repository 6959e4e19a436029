"""`tallywire site`: files, standard input and StatsD to a remote coordinator."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

import anyio

from .. import limits
from .._log import log
from .._seeds import generator
from ..actors.site.actor import Address
from ..actors.site.connect import Site, first_contact, running
from ..actors.tasks import background
from ..errors import ConfigError, Undelivered
from ..inputs import ReadOptions, Skip, merge_skips
from ..outputs.tables import skipped_lines
from ..site.link import SiteLink
from ..storage.store import Store
from .feeding import Feeder, columns_of, reading
from .statsd import StatsdFeeder, open_port


@dataclass(frozen=True)
class SiteJob:
    name: str
    address: Address
    paths: Sequence[str]
    options: ReadOptions
    timeout: float
    state: Path | None = None
    follow: bool = False
    statsd: str | None = None
    insecure: bool = False

    @property
    def endless(self) -> bool:
        return self.follow or self.statsd is not None


class _Files:
    def __init__(self, job: SiteJob, site: Site) -> None:
        self.rows = 0
        self.skipped: list[Skip] = []
        self._job, self._site = job, site

    async def read_all(self) -> None:
        async with anyio.create_task_group() as group:
            for path in self._job.paths:
                if self._job.follow:
                    group.start_soon(self._read, path)
                else:
                    await self._read(path)

    async def _read(self, path: str) -> None:
        job, site, link = self._job, self._site, self._site._intake.link
        source, columns = path if path == "-" else os.path.abspath(path), columns_of(site.metrics)
        metrics, feeder = site.metrics, Feeder(site, site.metrics)
        async with reading(path, columns, job.options, cursor=link.cursors.get(source), follow=job.follow) as chunks:
            async for chunk in chunks:
                if site.metrics != metrics:
                    raise ConfigError("the coordinator came back with other metrics; start this site again")
                # No await between these two, so a commit sees the rows and the cursor together or not at all.
                feeder.feed(chunk)
                link.move_cursor(source, chunk.cursor)
                self._count(chunk.rows, chunk.skipped)
                with anyio.move_on_after(math.inf if job.endless else job.timeout) as waiting:
                    await site.drain()
                if waiting.cancelled_caught:
                    raise Undelivered(f"the coordinator has been away for {job.timeout:g} s; {path} is not finished")

    def _count(self, rows: int, skipped: Sequence[Skip]) -> None:
        known = len(self.skipped)
        self.rows += rows
        self.skipped = merge_skips([*self.skipped, *skipped])
        if self._job.endless:
            for line in skipped_lines([skip._asdict() for skip in self.skipped[known:]]):
                log.warning(line)


async def run_site(
    job: SiteJob, stop: anyio.CancelScope, out: Callable[[str], None], err: Callable[[str], None]
) -> None:
    """Cancelling `stop` ends the reading. What was read is then delivered, if that can be done quickly."""
    if len({os.path.abspath(path) for path in job.paths}) < len(job.paths):
        raise ConfigError("a file is named twice")
    async with AsyncExitStack() as stack:
        store = sock = None
        if job.state is not None:
            store = Store(job.state, "site")
            stack.callback(store.close)
        link = SiteLink(job.name, generator(None), storage=store)
        if job.statsd is not None:
            sock, url = await open_port(job.statsd, insecure=job.insecure)
            stack.callback(sock.close)
            out(f"statsd on {url}")
        try:
            async with running(link, job.address, limits.INTERRUPT_SECONDS, wait=False) as site:
                files, statsd = _Files(job, site), None if sock is None else StatsdFeeder(site, sock)
                with stop:
                    await _work(job, site, files, statsd)
                _summarise(site, files, statsd, err)
                if not site.metrics:
                    raise Undelivered(
                        f"nothing was delivered ({site._driver.error or 'no answer from the coordinator'})"
                    )
        except Undelivered as error:
            if store is None or not link.metrics:
                raise
            raise Undelivered(f"{error}; it is kept in {job.state} for the next start") from None


async def _work(job: SiteJob, site: Site, files: _Files, statsd: StatsdFeeder | None) -> None:
    async with background() as group:
        if statsd is not None:
            group.start_soon(statsd.run)
        driver = site._driver
        if not site.metrics:
            await driver.changed.until(lambda: driver.attempts)
            if job.endless and not driver.joined:
                log.warning(f"{driver.error}; trying again")
            await first_contact(driver, math.inf if job.endless else job.timeout)
        await files.read_all()
        if statsd is not None:
            await anyio.sleep_forever()
        await driver.deliver(job.timeout)


def _summarise(site: Site, files: _Files, statsd: StatsdFeeder | None, err: Callable[[str], None]) -> None:
    if statsd is not None:
        statsd.finish()
        for reason, count in statsd.unused.items():
            err(f"StatsD: skipped {count:,} {reason}")
    if files.rows or statsd is None:
        err(f"read {files.rows:,} rows")
    for line in skipped_lines([skip._asdict() for skip in files.skipped]):
        err(line)
    if site.dropped:
        err(f"dropped {site.dropped:,} observations: a buffer was full, or the coordinator had started a new run")
