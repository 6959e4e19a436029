"""`tallywire run --scheduler`: each file is read by a Dask worker, which hosts that file's sites."""

import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing
from typing import Any

import anyio

from .._cluster import open_cluster
from ..actors.coordinator.serve import serve
from ..actors.site.connect import connect
from ..errors import ConfigError, LinkError, TallywireError
from ..transports.base import TLS
from ..wire.access import TOKEN_VARIABLE, Access, find_token
from .dealing import Books, Job, Progress, deal, site_names
from .run import with_books
from .truth import Truth


def _names_of(job: Job, path: str) -> list[str]:
    return anyio.run(site_names, job, [path], lambda _: None)


def _deal_file(job: Job, path: str, names: Sequence[str], first: int, url: str, token: str, tls: TLS | None) -> Books:
    async def work() -> Books:
        async with AsyncExitStack() as stack:
            sites = {}
            for number, name in enumerate(names, first):
                seed = None if job.seed is None else job.seed << 32 | number
                site = connect(url, f"site-{number}", token=token, tls=tls, seed=seed)
                sites[name] = await stack.enter_async_context(site)

            async def pause() -> None:
                for site in sites.values():
                    await site.drain()

            return await deal(job, [path], dict(sites), pause, lambda _: None)

    return anyio.run(work)


async def _result(future: Any) -> Any:
    while not future.done():  # polled, so that a signal need not wait for a thread
        await anyio.sleep(0.02)
    try:
        return await anyio.to_thread.run_sync(future.result)
    except TallywireError:
        raise
    except Exception as error:
        raise LinkError(f"a Dask task failed: {error!r}") from None


async def run_on_cluster(
    job: Job, paths: Sequence[str], scheduler: str, listen: str, access: Access, start: Callable[[int], Progress]
) -> dict[str, Any]:
    """Workers must see the files under the same absolute paths, and be able to reach `listen`."""
    if "-" in paths:
        raise ConfigError("--scheduler needs files that the workers can open, not standard input")
    paths = [os.path.abspath(path) for path in paths]
    token, progress = find_token(access.token or None, TOKEN_VARIABLE) or secrets.token_hex(16), start(len(paths))
    own_tls = access.tls and TLS(access.tls.cert, access.tls.key)  # here the authority is for the workers to use
    workers_tls = access.tls and TLS(ca=access.tls.ca)
    books = Books(Truth(job.metrics))
    with closing(await anyio.to_thread.run_sync(open_cluster, scheduler, abandon_on_cancel=True)) as cluster:
        names = [await _result(scan) for scan in [cluster.submit(_names_of, job, path, pure=False) for path in paths]]
        planned = sum(map(len, names))
        options: dict[str, Any] = {"token": token, "read_token": "", "tls": own_tls, "insecure": access.insecure}
        async with serve(job.metrics, listen, planned, seed=job.seed, **options) as coordinator:
            tasks, first = [], 0
            for path, own in zip(paths, names, strict=True):
                link = coordinator.url, token, workers_tls
                tasks.append(cluster.submit(_deal_file, job, path, own, first, *link, pure=False, retries=0))
                first += len(own)
            for task in tasks:
                books.absorb(await _result(task))
                progress(1)
            if coordinator._hub.incarnations != planned:
                raise LinkError("a worker was lost and its file was read again, so rows would count twice; run again")
            return with_books(coordinator.report(), books, job)
