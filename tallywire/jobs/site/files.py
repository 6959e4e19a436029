"""Files and standard input to a site's recorders."""

import math
import os
from collections.abc import Sequence

import anyio

from ..._log import log
from ...actors.site.connect import Site
from ...errors import InputError, Undelivered
from ...inputs import Chunk, ReadLog
from ...inputs.evidence import MISSING
from ...metrics import Metric
from ...site.link import SiteLink
from ..feeding import Feeder, columns_of, reading
from .job import SiteJob, Targets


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
