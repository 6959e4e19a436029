"""`tallywire run`."""

from typing import Annotated

import anyio
import typer

from ..errors import ConfigError
from ..inputs import ReadOptions
from ..jobs.config import Configuration
from ..jobs.dealing import MOST_SITES, Job
from ..jobs.run import run_files
from ..jobs.spread import run_on_cluster
from ..metrics import whole
from ..wire.access import Access
from .input_flags import input_flags
from .options import (
    AsJson,
    Credentials,
    Insecure,
    access_flags,
    flag,
    metric_flags,
    with_groups,
)
from .process import progress_bar, run_loop, show


@with_groups(tracked=metric_flags, options=input_flags, access=access_flags)
def run(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files to read; - is standard input.")],
    tracked: Configuration,
    options: ReadOptions,
    access: Credentials,
    site_by: Annotated[str | None, typer.Option(metavar="COLUMN", help="One site for each value.")] = None,
    sites: Annotated[int | None, typer.Option(metavar="K", help="Deal the rows to K sites in turn.")] = None,
    transport: Annotated[str, typer.Option(metavar="NAME", help="memory, tcp or unix.")] = "memory",
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Repeat a run exactly.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Add the exact answers.")] = False,
    as_json: AsJson = False,
    scheduler: Annotated[str | None, flag("Dask", "Spread the files over this scheduler's workers.", "ADDRESS")] = None,
    listen: Annotated[str, flag("Dask", "Where the workers reach this process.", "URL")] = "tcp://127.0.0.1:0",
    insecure: Insecure = False,
) -> None:
    """Track files with a local swarm, and print the answers with their bounds."""
    planned = tracked.sites if sites is None and site_by is None else sites
    if (planned is None) == (site_by is None):
        raise ConfigError("give either --site-by COLUMN or --sites K")
    job = Job(tracked.metrics, options, site_by, 1 if site_by else whole(planned, MOST_SITES, "--sites"), check, seed)

    async def work(stop: anyio.CancelScope) -> None:
        with stop:
            with progress_bar() as start:
                if scheduler is None:
                    report = await run_files(job, files, transport, start)
                else:
                    own = Access(access.token or "", tls=access.tls, insecure=insecure)
                    report = await run_on_cluster(job, files, scheduler, listen, own, start)
            show(report, as_json=as_json)

    if caught := run_loop(work):
        raise typer.Exit(128 + caught)
