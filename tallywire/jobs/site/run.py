"""The life of a site: open its state and sockets, meet the coordinator, feed it, and sum up."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack

import anyio

from ... import limits
from ..._log import log
from ..._seeds import generator
from ...actors.site.connect import Site, first_contact, running
from ...actors.tasks import background
from ...errors import ConfigError, Undelivered
from ...inputs import ReadLog
from ...outputs.tables import skipped_lines
from ...site.link import SiteLink
from ...storage.store import Store
from .files import FileFeeder, read_files
from .job import SiteJob, Targets
from .sockets import Listener, listening
from .statsd import StatsdReceiver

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
