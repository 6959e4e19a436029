"""`tallywire site`."""

import logging
from typing import Annotated

import typer

from .. import limits
from ..actors.site.connect import address_of, site_name
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..jobs.site import SiteJob, run_site
from .input_flags import input_flags
from .options import (
    Connect,
    Credentials,
    Insecure,
    State,
    access_flags,
    with_groups,
)
from .process import err, log_to_stderr, out, run_loop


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
