"""Deals the rows of files to sites, and keeps the books that `run` reports."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..errors import InputError
from ..inputs import Chunk, Column, ReadOptions, Skip, Text, merge_skips
from ..metrics import Metric
from .feeding import Destination, Feeder, columns_of, groups, reading
from .truth import Truth

Progress = Callable[[int], None]  # takes the bytes read since the last call

MOST_SITES = limits.CONNECTIONS // 2


@dataclass(frozen=True)
class Job:
    metrics: Sequence[Metric]
    options: ReadOptions
    site_by: str | None = None
    sites: int = 1  # without `site_by`, rows are dealt in turn to this many
    check: bool = False
    seed: int | None = None


@dataclass
class Books:
    truth: Truth
    rows: int = 0
    forwarding_bytes: int = 0
    skipped: list[Skip] = field(default_factory=list)

    def absorb(self, other: "Books") -> None:
        self.truth.absorb(other.truth.tallies)
        self.rows += other.rows
        self.forwarding_bytes += other.forwarding_bytes
        self.skipped += other.skipped


class UnplannedSite(InputError):
    """A row names a site that `site_names` did not find."""


async def site_names(job: Job, paths: Sequence[str], progress: Progress, most_rows: float = math.inf) -> list[str]:
    """The sites in the first rows of each file. The steps depend on their number, so it must be known in advance."""
    if job.site_by is None:
        return [str(number) for number in range(job.sites)]
    column, names = Column(job.site_by, "text"), set[str]()
    for path in paths:
        done = rows = 0
        async with reading(path, [column], job.options) as chunks:
            async for chunk in chunks:
                text = _text(chunk, column)
                names.update(text.values, [""] * bool((text.codes < 0).any()))
                if len(names) > MOST_SITES:
                    raise InputError(f"{job.site_by!r} has over {MOST_SITES:,} values, too many sites; use --sites K")
                progress(chunk.progress - done)
                done, rows = chunk.progress, rows + chunk.rows
                if rows > most_rows:
                    break
    return sorted(names) or [""]


async def deal(
    job: Job,
    paths: Sequence[str],
    sites: dict[str, Destination],
    pause: Callable[[], Awaitable[None]],
    progress: Progress,
) -> Books:
    """`pause` is awaited after each chunk, for the sites to catch up."""
    books = Books(Truth(job.metrics))
    feeders = [Feeder(site, job.metrics) for site in sites.values()]
    checker, numbers = Feeder(books.truth, job.metrics), {name: number for number, name in enumerate(sites)}
    tracked = columns_of(job.metrics)
    by = [] if job.site_by is None else [Column(job.site_by, "text")]
    for path in paths:
        done = 0
        async with reading(path, list(dict.fromkeys(tracked + by)), job.options) as chunks:
            async for chunk in chunks:
                rows = np.arange(chunk.rows)
                owners = _owners(_text(chunk, by[0]), numbers, path) if by else (rows + books.rows) % len(feeders)
                for number, own in groups(owners.astype(np.int16, copy=False), rows):
                    feeders[number].feed(chunk, own)
                if job.check:
                    checker.feed(chunk)
                books.rows += chunk.rows
                books.forwarding_bytes += sum(_packed_bytes(chunk.data[column]) for column in tracked)
                books.forwarding_bytes += 0 if tracked else chunk.rows  # a byte for each bare event
                books.skipped = merge_skips([*books.skipped, *chunk.skipped])
                await pause()
                progress(chunk.progress - done)
                done = chunk.progress
    return books


def _text(chunk: Chunk, column: Column) -> Text:
    text = chunk.data[column]
    assert isinstance(text, Text)
    return text


def _owners(text: Text, numbers: dict[str, int], path: str) -> NDArray[np.int16]:
    owners = np.array([numbers.get(name, -1) for name in (*text.values, "")], np.int16).take(text.codes)
    if (owners < 0).any():
        raise UnplannedSite(f"{path} gained a new site while it was being read")
    return owners


def _packed_bytes(column: Text | np.ndarray) -> int:
    """The size of the values in msgpack, with whole numbers as the small integers that they are."""
    if isinstance(column, Text):
        lengths = np.fromiter(map(len, map(str.encode, column.values)), np.int64, len(column.values))
        return int(np.append(lengths + 1 + (lengths > 31) + (lengths > 255), 0).take(column.codes).sum())
    whole = column[column == np.floor(column)]
    size = 9 * np.count_nonzero(~np.isnan(column)) - 8 * len(whole)
    for more, low, high in ((1, -32, 127), (1, -128, 255), (2, -(2**15), 2**16 - 1), (4, -(2**31), 2**32 - 1)):
        whole = whole[(whole < low) | (whole > high)]
        size += more * len(whole)
    return int(size)
