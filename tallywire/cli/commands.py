"""The commands that track and query."""

import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

import anyio
import typer
from rich.console import Console

from .. import limits
from ..actors.coordinator import serve
from ..actors.remote import AsyncRemote, Remote
from ..actors.site import address_of, site_name
from ..answers.report import QUANTILES
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..jobs.config import Configuration, read_token
from ..jobs.dealing import MOST_SITES, Job
from ..jobs.query import Questions, ask
from ..jobs.run import run_files
from ..jobs.site import SiteJob, run_site
from ..jobs.spread import run_on_cluster
from ..metrics import whole
from ..outputs.watch import watch as watch_live
from ..runtime.access import Access
from .options import (
    AsJson,
    Connect,
    Credentials,
    Insecure,
    Last,
    Quantiles,
    Top,
    access_flags,
    flag,
    input_flags,
    metric_flags,
    with_groups,
)
from .process import err, log_to_stderr, out, progress_bar, run_loop, show

State = Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the state here, and resume from it.")]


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


@with_groups(tracked=metric_flags, access=access_flags)
def coordinator(
    listen: Annotated[str, typer.Option(metavar="URL", help="Such as tcp://127.0.0.1:7400, tls:// or unix://.")],
    tracked: Configuration,
    access: Credentials,
    sites: Annotated[int | None, typer.Option(metavar="K", help="How many sites to plan for.")] = None,
    state: State = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics, JSON and a page.")] = None,
    read_token_file: Annotated[
        Path | None, flag("Access", "A file with a read-only token, or else $TALLYWIRE_READ_TOKEN.", "FILE")
    ] = None,
    insecure: Insecure = False,
) -> None:
    """Run a coordinator until it is interrupted."""
    planned = tracked.sites if sites is None else sites
    if planned is None:
        raise ConfigError("give --sites K, the number of sites to plan for")
    serving = serve(
        tracked.metrics,
        listen,
        planned,
        state=state,
        token=access.token,
        read_token=read_token(read_token_file),
        tls=access.tls,
        insecure=insecure,
    )

    async def work(stop: anyio.CancelScope) -> None:
        async with serving as running, AsyncExitStack() as stack:
            lines = [f"listening on {running.url}"]
            if http is not None:
                from ..web import serve_http

                lines.append(f"http on {await stack.enter_async_context(serve_http(running, http))}")
            out("\n".join(lines))
            with stop:
                await anyio.sleep_forever()

    log_to_stderr(logging.INFO)
    run_loop(work)


@with_groups(options=input_flags, access=access_flags)
def site(
    connect: Connect,
    options: ReadOptions,
    access: Credentials,
    files: Annotated[list[str] | None, typer.Argument(metavar="[FILE...]", help="Standard input if none.")] = None,
    name: Annotated[str | None, typer.Option(help="Unique among live sites; host/pid if not given.")] = None,
    state: State = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep reading, through rotation.")] = False,
    statsd: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Take StatsD datagrams here.")] = None,
    timeout: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Give up on an absent coordinator, unless following.")
    ] = limits.SITE_SECONDS,
    insecure: Insecure = False,
) -> None:
    """Read files, standard input or StatsD, and report to a coordinator."""
    if state is not None and name is None:
        raise ConfigError("--state needs --name, so that the site is the same after a restart")
    paths = files or ([] if statsd else ["-"])
    address = address_of(connect, access.token, access.tls)
    job = SiteJob(site_name(name), address, paths, options, timeout, state, follow, statsd, insecure)
    log_to_stderr(logging.WARNING)
    if (caught := run_loop(lambda stop: run_site(job, stop, out, err))) and not job.endless:
        raise typer.Exit(128 + caught)


@with_groups(access=access_flags)
def query(
    connect: Connect,
    access: Credentials,
    as_json: AsJson = False,
    metric: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this metric.")] = None,
    top: Top = 10,
    quantiles: Quantiles = None,
    item: Annotated[list[str] | None, typer.Option(help="How often this item occurred.")] = None,
    heavy_hitters: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Items of this share.")] = None,
    rank: Annotated[list[float] | None, typer.Option(metavar="VALUE", help="How many values are smaller.")] = None,
    last: Last = None,
    label: Annotated[str | None, typer.Option(help="Only this label.")] = None,
) -> None:
    """Print a coordinator's answers."""
    asked = Questions(
        metric or (), top, quantiles or QUANTILES, last, label, item or (), heavy_hitters or (), rank or ()
    )
    with Remote(connect, token=access.token, tls=access.tls) as remote:
        show(ask(remote, asked), as_json=as_json)


@with_groups(access=access_flags)
def watch(
    connect: Connect,
    access: Credentials,
    top: Top = 10,
    quantiles: Quantiles = None,
    last: Last = None,
    interval: Annotated[float, typer.Option(min=0.05, metavar="SECONDS", help="Between two redraws, at least.")] = 1.0,
) -> None:
    """Show a coordinator's answers live."""

    async def work(stop: anyio.CancelScope) -> None:
        with stop:
            async with AsyncRemote(connect, token=access.token, tls=access.tls) as remote:
                await watch_live(
                    remote, Console(), top=top, quantiles=quantiles or QUANTILES, last=last, interval=interval
                )

    run_loop(work)
