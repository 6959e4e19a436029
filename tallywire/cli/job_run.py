"""`tallywire run`: files through a local swarm."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..actors.swarm import Swarm
from .distribute import RunTotals, distribute
from .first_report import look_at, with_best_methods
from .input_files import InputFile, input_files
from .plan import Job, Plan, Progress, Unplanned, survey

# The rows of each file that are surveyed at first. Most files have shown all their sites and decimals by then.
_SURVEYED_ROWS = 200_000


class Outcome(NamedTuple):
    """The report of a run, and the totals that say whether it may be trusted."""

    report: dict[str, Any]
    totals: RunTotals


async def run_here(
    job: Job,
    paths: Sequence[str],
    transport: str,
    start: Callable[[int], Progress],
    *,
    explore: bool,
    free_method: bool,
) -> Outcome:
    """`start` is told how many bytes there are to read.

    With `explore`, a job that only counts rows becomes a first report. With `free_method`, we choose the methods.
    """
    events, *others = job.metrics
    explore = explore and not others and not (events.by or events.weight or events.column)
    async with input_files(paths, read_twice=explore or job.needs_survey) as files:
        description: dict[str, Any] = {}
        if explore:
            metrics, description = look_at(files, paths, events, job.options)
            job = replace(job, metrics=metrics)
        if free_method:
            job = replace(job, metrics=with_best_methods(job.metrics, files))
        outcome = await _run_files(job, files, transport, start)
    outcome.report.update(description)
    return outcome


async def _run_files(job: Job, files: Sequence[InputFile], transport: str, start: Callable[[int], Progress]) -> Outcome:
    size = sum(file.size for file in files)
    plan = await survey(job, files, lambda _: None, _SURVEYED_ROWS)
    try:
        return await _track(job, plan, files, transport, start(size))
    except Unplanned:
        # Nothing has been shown yet, so it is enough to start again.
        progress = start(2 * size)
        return await _track(job, await survey(job, files, progress), files, transport, progress)


async def _track(job: Job, plan: Plan, files: Sequence[InputFile], transport: str, progress: Progress) -> Outcome:
    async with Swarm(job.metrics, len(plan.sites), transport, job.seed) as swarm:
        totals = await distribute(job, plan, files, swarm.sites, swarm.settle, progress)
        report = swarm.report() | {"sites": dict.fromkeys(plan.sites, "left")}
    return Outcome(totals.complete(report), totals)
