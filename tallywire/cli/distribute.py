"""Hand the rows of files to sites, and keep the totals that `run` reports beside the answers."""

import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError
from ..inputs import Chunk, Column, ReadLog, Text
from ..inputs.model import Floats
from .exact import ExactAnswers
from .feeding import Destination, Feeder, Rows, columns_of, groups, reading
from .input_files import InputFile
from .plan import Job, Plan, Progress, Unplanned
from .weights import WeightScale, decimals_needed

# msgpack spends one more byte, or two, or four, on a whole number outside each of these ranges.
_INTEGER_SIZES = ((1, -32, 127), (1, -128, 255), (2, -(2**15), 2**16 - 1), (4, -(2**31), 2**32 - 1))
_FLOAT_BYTES = 9


class RunTotals:
    """What was read, what forwarding it would have cost, and for `--check` the exact answers."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self.job = job
        self.log = ReadLog()
        self.exact = ExactAnswers(job.metrics)
        self.scales = {name: WeightScale(name, decimals) for name, decimals in plan.decimals.items()}
        self.forwarding_bytes = 0
        # The earliest time in each column of times.
        self.earliest: dict[str, float] = {}

    def add(self, chunk: Chunk, tracked: Sequence[Column]) -> None:
        """Count a chunk, and give it the whole weights that its amounts stand for."""
        self.log.add(chunk)
        # A bare event would take a byte. A column that is read in two ways would be sent once for each.
        distinct = {(column.name, column.kind): column for column in tracked}.values()
        self.forwarding_bytes += (
            sum(_packed_bytes(chunk.data[column]) for column in distinct) if tracked else chunk.rows
        )
        for column in tracked:
            if column.kind == "time" and not np.isnan(times := chunk.floats(column)).all():
                self.earliest[column.name] = min(np.nanmin(times), self.earliest.get(column.name, np.inf))
        for column in self.job.amounts:
            scale = self.scales[column.name]
            if decimals_needed(chunk.floats(column)) > scale.decimals:
                raise Unplanned(f"{chunk.source} gained finer weights while it was being read")
            chunk.data[Column(column.name, "weight")] = scale.make_whole(chunk.floats(column))

    def absorb(self, other: "RunTotals") -> None:
        """Add the totals of other files."""
        self.log.absorb(other.log)
        self.exact.absorb(other.exact)
        self.forwarding_bytes += other.forwarding_bytes
        for name, scale in self.scales.items():
            scale.absorb(other.scales[name])
        for name, earliest in other.earliest.items():
            self.earliest[name] = min(earliest, self.earliest.get(name, earliest))

    def check(self) -> None:
        """Raise `InputError` if the answers say nothing of an input or a column."""
        self.log.check()
        for name, earliest in self.earliest.items():
            if earliest > time.time() + limits.SKEW_SECONDS:
                when = np.datetime64(int(earliest), "s")
                advice = "see --time-format, --date-order and --timezone"
                raise InputError(f"every time in {name!r} lies in the future, from {when} UTC on; {advice}")

    def complete(self, report: dict[str, Any]) -> dict[str, Any]:
        """A coordinator's report, with all that only the reader knows."""
        if self.job.check:
            self.exact.annotate(report)
        for metric in self.job.metrics:
            if metric.weight:
                self.scales[metric.weight].undo(report["metrics"][metric.name])
        report["traffic"] |= {"forwarding_bytes": self.forwarding_bytes, "forwarding_measured": True}
        return report | {
            "rows": self.log.rows,
            "skipped": [skip._asdict() for skip in self.log.skipped],
            "assumed": [*self.log.notes, *(note for scale in self.scales.values() for note in scale.notes())],
        }


async def distribute(
    job: Job,
    plan: Plan,
    files: Sequence[InputFile],
    sites: Sequence[Destination],
    pause: Callable[[], Awaitable[None]],
    progress: Progress,
) -> RunTotals:
    """`sites` are those of the plan. `pause` is awaited after each chunk, for them to catch up."""
    totals = RunTotals(job, plan)
    feeders = [Feeder(site, job.metrics) for site in sites]
    checker = Feeder(totals.exact, job.metrics)
    site_numbers = {name: number for number, name in enumerate(plan.sites)}
    columns = [column for column in columns_of(job.metrics) if column.kind != "weight"] + job.amounts
    for file in files:
        done = 0
        async with reading(
            file.path, [*columns, *filter(None, [job.site_column])], job.options, name=file.name
        ) as chunks:
            async for chunk in chunks:
                shares = _shares(chunk, job.site_column, site_numbers, totals.log.rows)
                totals.add(chunk, columns)
                for number, rows in shares:
                    for _ in feeders[number].feed_in_steps(chunk, rows):
                        await pause()
                if job.check:
                    checker.feed(chunk)
                await pause()
                progress(chunk.progress - done)
                done = chunk.progress
    return totals


def _shares(chunk: Chunk, by: Column | None, numbers: dict[str, int], earlier_rows: int) -> Iterator[tuple[int, Rows]]:
    """Each site's number and rows."""
    sites = len(numbers)
    if by is None:
        for number in range(sites):
            yield number, np.arange((number - earlier_rows) % sites, chunk.rows, sites)
        return
    names = chunk.text(by)
    owners = np.array([numbers.get(name, -1) for name in (*names.values, "")], np.int16).take(names.codes)
    if (owners < 0).any():
        raise Unplanned(f"{chunk.source} gained a new site while it was being read")
    yield from groups(owners, np.arange(chunk.rows))


def _packed_bytes(column: Text | Floats) -> int:
    """The size of the values in msgpack, with whole numbers as the small integers that they are."""
    if isinstance(column, Text):
        lengths = np.fromiter(map(len, map(str.encode, column.values)), np.int64, len(column.values))
        return int(np.append(lengths + 1 + (lengths > 31) + (lengths > 255), 0).take(column.codes).sum())
    whole = column[column == np.floor(column)]
    size = len(whole) + _FLOAT_BYTES * (np.count_nonzero(~np.isnan(column)) - len(whole))
    for more, low, high in _INTEGER_SIZES:
        whole = whole[(whole < low) | (whole > high)]
        size += more * len(whole)
    return int(size)
