"""`tallywire site`."""

import logging
from typing import Annotated

import typer

from .. import limits
from ..actors.site.connect import address_of, site_name
from ..core.metrics import Metric
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..limits import AUTO_METRICS
from .auto import Auto
from .options import (
    EVENTS,
    Configuration,
    Connect,
    Credentials,
    Insecure,
    State,
    access_flags,
    flag,
    input_flags,
    metric_flags,
    with_groups,
)
from .process import err, log_to_stderr, out, run_loop
from .site_job import run_site
from .site_targets import SiteJob

_Statsd = Annotated[list[str] | None, flag("StatsD", "Take datagrams at HOST:PORT or unix:///path.", "ADDRESS")]
_Auto = Annotated[
    bool, flag("StatsD", "Declare a metric for each counter, timer and set, with --by and --over.", None, "--auto")
]
_AutoLimit = Annotated[int | None, flag("StatsD", f"The most metrics that --auto declares ({AUTO_METRICS}).", "N")]


@with_groups(configuration=metric_flags, options=input_flags, access=access_flags)
def site(
    configuration: Configuration,
    options: ReadOptions,
    access: Credentials,
    connect: Connect,
    files: Annotated[list[str] | None, typer.Argument(metavar="[FILE...]", help="Standard input if none.")] = None,
    name: Annotated[str | None, typer.Option(help="Unique among live sites; host/pid if not given.")] = None,
    state: State = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep reading, through rotation.")] = False,
    statsd: _Statsd = None,
    auto: _Auto = False,
    auto_limit: _AutoLimit = None,
    timeout: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Give up on an absent coordinator, unless following.")
    ] = limits.SITE_SECONDS,
    insecure: Insecure = False,
) -> None:
    """Read files, standard input or StatsD, and feed the coordinator's metrics and any that are named here."""
    if state is not None and name is None:
        raise ConfigError("--state needs --name, so that the site is the same after a restart")
    if auto and not statsd:
        raise ConfigError("--auto needs --statsd; for a file, name columns with --top or --quantiles")
    if auto_limit is not None and not auto:
        raise ConfigError("--auto-limit needs --auto")
    job = SiteJob(
        name=site_name(name),
        address=address_of(connect, access.token, access.tls),
        paths=files or ([] if statsd else ["-"]),
        options=options,
        timeout=timeout,
        state=state,
        follow=follow,
        statsd=statsd or (),
        insecure=insecure,
        metrics=_own_metrics(configuration, auto),
        auto=Auto(_events(configuration), AUTO_METRICS if auto_limit is None else auto_limit) if auto else None,
    )
    log_to_stderr(logging.WARNING)
    caught = run_loop(lambda stop: run_site(job, stop, out, err))
    if caught and not job.endless:
        raise typer.Exit(128 + caught)


def _events(configuration: Configuration) -> Metric | None:
    """The count of events, which carries the options that apply to every metric."""
    return next((metric for metric in configuration.metrics if metric.name == EVENTS), None)


def _own_metrics(configuration: Configuration, auto: bool) -> tuple[Metric, ...]:
    """None without flags. With --auto, options alone are meant for its metrics."""
    only_options = all(metric.name == EVENTS for metric in configuration.metrics)
    return () if not configuration.given or (auto and only_options) else configuration.metrics
