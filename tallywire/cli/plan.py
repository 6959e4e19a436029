"""What `run` must know of its files before it tracks them: the sites, and the decimals of the weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .. import limits
from ..core.metrics import Metric
from ..errors import InputError
from ..inputs import Chunk, Column, ReadOptions
from .feeding import reading
from .input_files import InputFile
from .weights import decimals_needed

# Takes the bytes read since the last call.
Progress = Callable[[int], None]

# Each site of a swarm takes both ends of a connection.
MOST_SITES = limits.CONNECTIONS // 2


@dataclass(frozen=True)
class Job:
    """What `run` was asked to do. Without `site_by`, the rows go to `sites` sites in turn."""

    metrics: Sequence[Metric]
    options: ReadOptions
    site_by: str | None = None
    sites: int = 1
    check: bool = False
    seed: int | None = None

    @property
    def site_column(self) -> Column | None:
        return None if self.site_by is None else Column(self.site_by, "text")

    @property
    def amounts(self) -> list[Column]:
        """The columns of weights, as they are before they have been made whole."""
        return list(dict.fromkeys(Column(metric.weight, "amount") for metric in self.metrics if metric.weight))

    @property
    def needs_survey(self) -> bool:
        return bool(self.site_column or self.amounts)


@dataclass
class Plan:
    """The names of the sites, and the decimals that each column of weights needs."""

    sites: list[str]
    decimals: dict[str, int] = field(default_factory=dict)


class Unplanned(InputError):
    """A row has a site, or a weight with more decimals, that the survey did not see."""


async def survey(job: Job, files: Sequence[InputFile], progress: Progress, most_rows: float = math.inf) -> Plan:
    """The plan for the first rows of each file. A method's steps depend on the number of sites, so it comes first."""
    names: set[str] = set()
    decimals = dict.fromkeys((column.name for column in job.amounts), 0)
    for file in files if job.needs_survey else ():
        done = rows = 0
        async with reading(
            file.path, [*filter(None, [job.site_column]), *job.amounts], job.options, name=file.name
        ) as chunks:
            async for chunk in chunks:
                names.update(_site_names(job, chunk))
                if len(names) > MOST_SITES:
                    raise InputError(f"{job.site_by!r} has over {MOST_SITES:,} values, too many sites; use --sites K")
                for column in job.amounts:
                    decimals[column.name] = max(decimals[column.name], decimals_needed(chunk.floats(column)))
                progress(chunk.progress - done)
                done = chunk.progress
                rows += chunk.rows
                if rows > most_rows:
                    break
    if job.site_by is None:
        return Plan([str(number) for number in range(job.sites)], decimals)
    return Plan(sorted(names) or [""], decimals)


def _site_names(job: Job, chunk: Chunk) -> list[str]:
    """Rows that name no site go to the one whose name is empty."""
    if job.site_column is None:
        return []
    text = chunk.text(job.site_column)
    return [*text.values, ""] if (text.codes < 0).any() else text.values
