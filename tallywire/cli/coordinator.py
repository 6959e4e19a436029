"""`tallywire coordinator`."""

import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

import anyio
import typer

from ..actors.coordinator.serve import serve
from ..errors import ConfigError
from ..jobs.config import Configuration, read_token
from .options import (
    Credentials,
    Insecure,
    State,
    access_flags,
    flag,
    metric_flags,
    with_groups,
)
from .process import log_to_stderr, out, run_loop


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
