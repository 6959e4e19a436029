"""`tallywire run`."""

from typing import Annotated

import anyio
import typer
from rich.console import Console
from rich.text import Text

from ..core.access import Access
from ..core.metrics import whole
from ..errors import ConfigError
from ..inputs import ReadOptions
from ..outputs.reading import reading_parts
from .config import Configuration
from .input_flags import input_flags
from .job_run import Outcome, run_here
from .options import (
    AsJson,
    Credentials,
    Insecure,
    access_flags,
    flag,
    metric_flags,
    with_groups,
)
from .plan import MOST_SITES, Job
from .process import progress_bar, run_loop, show
from .spread import run_on_cluster

# Each of these says how the answers are to be found.
_METHOD_FLAGS = ("method", "eps", "delta", "horizon", "tail", "precision", "over", "config")


@with_groups(tracked=metric_flags, options=input_flags, access=access_flags)
def run(
    context: typer.Context,
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Files to read; - is standard input.")],
    tracked: Configuration,
    options: ReadOptions,
    access: Credentials,
    site_by: Annotated[str | None, typer.Option(metavar="COLUMN", help="One site for each value.")] = None,
    sites: Annotated[int | None, typer.Option(metavar="K", help="Give the rows to K sites in turn (1).")] = None,
    transport: Annotated[str, typer.Option(metavar="NAME", help="memory, tcp or unix.")] = "memory",
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Repeat a run exactly.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Add the exact answers.")] = False,
    as_json: AsJson = False,
    scheduler: Annotated[str | None, flag("Dask", "Spread the files over this scheduler's workers.", "ADDRESS")] = None,
    listen: Annotated[str, flag("Dask", "Where the workers reach this process.", "URL")] = "tcp://127.0.0.1:0",
    insecure: Insecure = False,
) -> None:
    """Track files with a local swarm, and print the answers with their bounds. With no flags, give a first report."""
    planned = tracked.sites if sites is None and site_by is None else sites
    if planned is not None and site_by is not None:
        raise ConfigError("give either --site-by COLUMN or --sites K")
    job = Job(
        tracked.metrics, options, site_by, whole(1 if planned is None else planned, MOST_SITES, "--sites"), check, seed
    )
    # Without sites there is no method to try out, so the user wants only the answers.
    is_plain = planned is None and site_by is None
    free_method = is_plain and not any(context.params.get(name) for name in _METHOD_FLAGS)

    async def work(stop: anyio.CancelScope) -> None:
        with stop:
            with progress_bar() as start:
                if scheduler is None:
                    outcome = await run_here(job, files, transport, start, explore=is_plain, free_method=free_method)
                else:
                    own = Access(access.token or "", tls=access.tls, insecure=insecure)
                    outcome = await run_on_cluster(job, files, scheduler, listen, own, start)
            _show(outcome, len(files), as_json)

    if caught := run_loop(work):
        raise typer.Exit(128 + caught)


def _show(outcome: Outcome, files: int, as_json: bool) -> None:
    """A file that was lost is an error. The answers from the others are still worth printing."""
    if files == 1 or not outcome.report["rows"]:
        outcome.totals.check()
    show(outcome.report, as_json=as_json)
    if not as_json:
        for part in reading_parts(outcome.report):
            Console().print(part, soft_wrap=isinstance(part, Text))
    outcome.totals.check()
