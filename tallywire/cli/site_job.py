"""The life of a site: open its state and sockets, meet the coordinator, feed it, and sum up."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack

import anyio

from .. import limits
from .._log import log
from ..actors.site.connect import Site, first_contact, running
from ..actors.tasks import background
from ..core.metrics import Metric
from ..core.seeds import generator
from ..core.site.link import SiteLink
from ..core.storage.store import Store
from ..errors import ConfigError, InputError, Undelivered
from ..inputs import Chunk, ReadLog
from ..inputs.columns import MISSING
from ..outputs.notes import skipped_lines
from .feeding import Feeder, columns_of, reading
from .site_targets import SiteJob, Targets
from .statsd import Listener, StatsdReceiver, listening

# JOINED Files and standard input to a site's recorders.


class FileFeeder:
    """Reads one input to its end, and keeps up with changes of the metrics.

    A metric that needs a new column makes it open the file again at its cursor. Such metrics are tried one at a
    time, so that one whose column is not there is left out and the others go on.
    """

    def __init__(self, path: str, job: SiteJob, site: Site, link: SiteLink, targets: Targets, seen: ReadLog) -> None:
        self._path = path
        self._job = job
        self._site = site
        self._link = link
        self._targets = targets
        self._seen = seen
        self._source = path if path == "-" else os.path.abspath(path)
        self._metrics = targets.current()
        self._on_trial: Metric | None = None
        self._left_out: dict[Metric, str] = {}

    async def run(self) -> None:
        while True:
            try:
                if await self._read():
                    return
            except InputError as error:
                if self._on_trial is None:
                    raise
                self._leave_out(self._on_trial, str(error))
                self._on_trial = None

    async def _read(self) -> bool:
        """True at the end of the input, and False if it has to be opened again."""
        columns = columns_of([*self._metrics, *filter(None, [self._on_trial])])
        cursor = self._link.cursors.get(self._source)
        feeder = Feeder(self._site, self._metrics)
        async with reading(self._path, columns, self._job.options, cursor=cursor, follow=self._job.follow) as chunks:
            async for chunk in chunks:
                self._on_trial = None
                wanted = [metric for metric in self._targets.current() if metric not in self._left_out]
                readable = [metric for metric in wanted if set(columns_of([metric])) <= set(columns)]
                if readable != self._metrics:
                    self._metrics = readable
                    feeder = Feeder(self._site, readable)
                for metric in wanted:
                    if metric not in readable and self._try_later(metric):
                        return False
                # No await between these two, so a commit sees the rows and the cursor together or not at all.
                feeder.feed(chunk)
                self._link.move_cursor(self._source, chunk.cursor)
                self._report(chunk)
                await self._wait_for_room()
        return True

    def _try_later(self, metric: Metric) -> bool:
        if self._path != "-" and os.path.isfile(self._path):
            self._on_trial = metric
            return True
        self._leave_out(metric, "a pipe cannot be read again for a new column; restart this site")
        return False

    def _leave_out(self, metric: Metric, cause: str) -> None:
        self._left_out[metric] = cause
        log.warning(f"not feeding the new metric {metric.name!r}: {cause}")

    def _report(self, chunk: Chunk) -> None:
        """Show what was left out, here and at the coordinator. A missing value is too ordinary for the latter."""
        for line in self._seen.add(chunk):
            if self._job.endless:
                log.warning(line)
        name = "standard input" if self._path == "-" else os.path.basename(self._path)
        for skip in chunk.skipped:
            if skip.reason != MISSING:
                self._site.reject(name, f"{skip.column}: {skip.reason}" if skip.column else skip.reason, skip.rows)
        for gap in chunk.gaps:
            self._site.reject(name, gap.removeprefix(f"{self._path}: "), 1)
        for metric, cause in self._left_out.items():
            if chunk.rows and metric in self._targets.current():
                self._site.reject(metric.name, cause, chunk.rows)

    async def _wait_for_room(self) -> None:
        timeout = self._job.timeout
        with anyio.move_on_after(math.inf if self._job.endless else timeout) as waiting:
            await self._site.drain()
        if waiting.cancelled_caught:
            raise Undelivered(f"the coordinator has been away for {timeout:g} s; {self._path} is not finished")


async def read_files(feeders: Sequence[FileFeeder], *, together: bool) -> None:
    async with anyio.create_task_group() as group:
        for feeder in feeders:
            if together:
                group.start_soon(feeder.run)
            else:
                await feeder.run()


Print = Callable[[str], None]

_NO_METRICS = "there is nothing to feed: the coordinator was given no metrics, and neither was this site"
_FILE_ADVICE = "name some, as in --top COLUMN or --quantiles COLUMN"
_STATSD_ADVICE = "give --auto to track every counter, timer and set"


async def run_site(job: SiteJob, stop: anyio.CancelScope, out: Print, err: Print) -> None:
    """Cancelling `stop` ends the reading. What was read is then delivered, if that can be done quickly."""
    if len({os.path.abspath(path) for path in job.paths}) < len(job.paths):
        raise ConfigError("a file is named twice")
    async with AsyncExitStack() as stack:
        store = None
        if job.state is not None:
            store = Store(job.state, "site")
            stack.callback(store.close)
        link = SiteLink(job.name, generator(None), storage=store)
        listeners = [await stack.enter_async_context(listening(at, insecure=job.insecure)) for at in job.statsd]
        for listener in listeners:
            out(f"statsd on {listener.url}")
        try:
            async with running(link, job.address, limits.INTERRUPT_SECONDS, wait=False) as site:
                work = _Work(job, site, link, listeners)
                with stop:
                    await work.run()
                for line in work.finish():
                    err(line)
                if not link.met:
                    raise Undelivered(
                        f"nothing was delivered ({site.driver.error or 'no answer from the coordinator'})"
                    )
        except Undelivered as error:
            if store is None or not link.met:
                raise
            raise Undelivered(f"{error}; it is kept in {job.state} for the next start") from None
        work.seen.check()


class _Work:
    """What a running site does. `seen` is the account of its files."""

    def __init__(self, job: SiteJob, site: Site, link: SiteLink, listeners: Sequence[Listener]) -> None:
        self.seen = ReadLog()
        self._job = job
        self._site = site
        self._link = link
        self._listeners = listeners
        self._statsd = StatsdReceiver(site, link, listeners)

    async def run(self) -> None:
        job = self._job
        async with background() as group:
            for listener in self._listeners:
                group.start_soon(self._statsd.receive, listener)
            await self._meet_coordinator()
            targets = Targets(self._site, job.metrics)
            if job.statsd:
                if not (targets.current() or job.auto or self._site.metrics):
                    log.warning(f"{_NO_METRICS}; {_STATSD_ADVICE}")
                await self._statsd.begin(targets, job.auto)
            if job.paths:
                await self._wait_for_metrics(targets)
                feeders = [FileFeeder(path, job, self._site, self._link, targets, self.seen) for path in job.paths]
                await read_files(feeders, together=job.follow)
            if job.statsd:
                await anyio.sleep_forever()
            await self._site.driver.deliver(job.timeout)

    def finish(self) -> Iterator[str]:
        """The lines that sum up the work."""
        yield from self._statsd.finish()
        if self._job.paths:
            yield f"read {self.seen.rows:,} rows"
        yield from skipped_lines([skip._asdict() for skip in self.seen.skipped])
        yield from self.seen.gaps
        if not self._job.endless:
            yield from self.seen.notes
        if dropped := self._site.dropped:
            yield f"dropped {dropped:,} observations: a buffer was full, or the coordinator could not take them"

    async def _meet_coordinator(self) -> None:
        """A site with stored state knows the metrics already, and need not wait."""
        if self._link.met:
            return
        driver = self._site.driver
        await driver.changed.until(lambda: driver.attempts)
        if self._job.endless and not driver.joined:
            log.warning(f"{driver.error}; trying again")
        await first_contact(driver, math.inf if self._job.endless else self._job.timeout)

    async def _wait_for_metrics(self, targets: Targets) -> None:
        if targets.current():
            return
        driver = self._site.driver
        await first_contact(driver, math.inf if self._job.endless else self._job.timeout)
        if targets.current():
            return
        if not self._job.endless:
            raise ConfigError(f"{_NO_METRICS}; {_FILE_ADVICE}")
        log.warning(f"{_NO_METRICS}; {_FILE_ADVICE}. The files wait until there are some")
        await driver.changed.until(targets.current)
