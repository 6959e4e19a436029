"""`tallywire run --scheduler`: each file is read by a Dask worker, which hosts that file's sites."""

import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing
from typing import Any, NamedTuple

import anyio

from .._cluster import open_cluster
from ..actors.serve import CoordinatorServer, serve
from ..actors.site.connect import connect
from ..core.access import TOKEN_VARIABLE, Access, find_token
from ..errors import ConfigError, LinkError, TallywireError
from ..transports.base import TLS
from .distribute import RunTotals, distribute
from .input_files import InputFile
from .job_run import Outcome
from .plan import Job, Plan, Progress, survey

# A task is polled, so that a signal need not wait for a thread.
_POLL_SECONDS = 0.02


class _Link(NamedTuple):
    """How a worker reaches the coordinator."""

    url: str
    token: str
    tls: TLS | None


def _survey_file(job: Job, path: str) -> Plan:
    return anyio.run(survey, job, [InputFile(path, path)], lambda _: None)


def _track_file(job: Job, plan: Plan, path: str, first_site: int, link: _Link) -> RunTotals:
    async def work() -> RunTotals:
        async with AsyncExitStack() as stack:
            sites = []
            for number in range(first_site, first_site + len(plan.sites)):
                seed = None if job.seed is None else job.seed << 32 | number
                site = connect(link.url, f"site-{number}", token=link.token, tls=link.tls, seed=seed)
                sites.append(await stack.enter_async_context(site))

            async def pause() -> None:
                for site in sites:
                    await site.drain()

            return await distribute(job, plan, [InputFile(path, path)], sites, pause, lambda _: None)

    return anyio.run(work)


async def _result(future: Any) -> Any:
    while not future.done():
        await anyio.sleep(_POLL_SECONDS)
    try:
        return await anyio.to_thread.run_sync(future.result)
    except TallywireError:
        raise
    except Exception as error:
        raise LinkError(f"a Dask task failed: {error!r}") from None


async def _plans(cluster: Any, job: Job, paths: Sequence[str]) -> list[Plan]:
    """A plan for each file. All have the decimals of the finest, since their weights are added up."""
    surveys = [cluster.submit(_survey_file, job, path, pure=False) for path in paths]
    plans: list[Plan] = [await _result(task) for task in surveys]
    decimals = {name: max(plan.decimals[name] for plan in plans) for name in plans[0].decimals}
    return [Plan(plan.sites, decimals) for plan in plans]


async def run_on_cluster(
    job: Job, paths: Sequence[str], scheduler: str, listen: str, access: Access, start: Callable[[int], Progress]
) -> Outcome:
    """Workers must see the files under the same absolute paths, and be able to reach `listen`."""
    if "-" in paths:
        raise ConfigError("--scheduler needs files that the workers can open, not standard input")
    paths = [os.path.abspath(path) for path in paths]
    token = find_token(access.token or None, TOKEN_VARIABLE) or secrets.token_hex(16)
    progress = start(len(paths))
    # Here the authority is for the workers to use.
    own_tls = access.tls and TLS(access.tls.cert, access.tls.key)
    workers_tls = access.tls and TLS(ca=access.tls.ca)
    options: dict[str, Any] = {"token": token, "read_token": "", "tls": own_tls, "insecure": access.insecure}
    with closing(await anyio.to_thread.run_sync(open_cluster, scheduler, abandon_on_cancel=True)) as cluster:
        plans = await _plans(cluster, job, paths)
        planned = sum(len(plan.sites) for plan in plans)
        totals = RunTotals(job, plans[0])
        async with serve(job.metrics, listen, planned, seed=job.seed, **options) as coordinator:
            assert isinstance(coordinator, CoordinatorServer)
            link = _Link(coordinator.url, token, workers_tls)
            tasks = []
            first_site = 0
            for path, plan in zip(paths, plans, strict=True):
                tasks.append(cluster.submit(_track_file, job, plan, path, first_site, link, pure=False, retries=0))
                first_site += len(plan.sites)
            for task in tasks:
                totals.absorb(await _result(task))
                progress(1)
            if coordinator.core.sites.joined != planned:
                raise LinkError("a worker was lost and its file was read again, so rows would count twice; run again")
            return Outcome(totals.complete(coordinator.report()), totals)
