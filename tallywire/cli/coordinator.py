"""`tallywire coordinator`: serve until interrupted, and read the settings again on SIGHUP."""

import functools
import logging
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import anyio
import typer

from .. import limits
from .._log import log
from ..actors.serve import Coordinator, CoordinatorServer, serve
from ..core.metrics import Metric, whole
from ..errors import ConfigError
from .options import (
    Configuration,
    Credentials,
    Insecure,
    State,
    access_flags,
    flag,
    metric_flags,
    read_token,
    with_groups,
)
from .process import keep_collections_short, log_to_stderr, out, run_loop


class _Settings(NamedTuple):
    """The settings are what the flags, and the files that they name, say at one moment."""

    metrics: tuple[Metric, ...]
    sites: int | None
    access: Credentials
    read_token: str | None


def _deferred(group: Callable[..., Any]) -> Callable[..., Any]:
    """The same flags, but their files are read each time that the result is called."""
    return functools.wraps(group)(lambda **flags: functools.partial(group, **flags))


@with_groups(read_metrics=_deferred(metric_flags), read_access=_deferred(access_flags))
def coordinator(
    read_metrics: Callable[[], Configuration],
    read_access: Callable[[], Credentials],
    listen: Annotated[
        str, typer.Option(metavar="URL", help="A tcp://, tls:// or unix:// address.")
    ] = limits.DEFAULT_URL,
    sites: Annotated[
        int | None, typer.Option(metavar="K", help="How many sites the random methods plan for (8).")
    ] = None,
    state: State = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics, JSON and a page.")] = None,
    closed: Annotated[bool, typer.Option("--closed", help="Refuse sites' declarations of other metrics.")] = False,
    read_token_file: Annotated[
        Path | None, flag("Access", "A file with a read-only token, or else $TALLYWIRE_READ_TOKEN.", "FILE")
    ] = None,
    insecure: Insecure = False,
) -> None:
    """Run a coordinator until it is interrupted. SIGHUP reloads its configuration, tokens and certificates."""

    def read_settings() -> _Settings:
        tracked = read_metrics()
        planned = tracked.sites if sites is None else sites
        # With neither, all metrics come from the sites, and one of them may want the name `events` for itself.
        metrics = tracked.metrics if tracked.given or planned is not None else ()
        planned = None if planned is None else whole(planned, limits.SITES, "sites")
        return _Settings(metrics, planned, read_access(), read_token(read_token_file))

    settings = read_settings()
    serving = serve(
        settings.metrics,
        listen,
        settings.sites,
        state=state,
        token=settings.access.token,
        read_token=settings.read_token,
        tls=settings.access.tls,
        insecure=insecure,
        closed=closed,
    )

    async def work(stop: anyio.CancelScope) -> None:
        with anyio.open_signal_receiver(signal.SIGHUP) as hangups:
            async with serving as running, AsyncExitStack() as stack:
                lines = [f"listening on {running.url}"]
                if http is not None:
                    from ..web import serve_http

                    lines.append(f"http on {await stack.enter_async_context(serve_http(running, http))}")
                keep_collections_short()
                out("\n".join(lines))
                with stop:
                    async for _ in hangups:
                        await _reload(running, read_settings)

    log_to_stderr(logging.INFO)
    run_loop(work)


async def _reload(running: Coordinator, read_settings: Callable[[], _Settings]) -> None:
    try:
        settings = read_settings()
        assert isinstance(running, CoordinatorServer)
        running.renew_access(settings.access.token, settings.read_token)
    except ConfigError as error:
        log.error("not reloaded, so all stays as it was", cause=str(error))
        return
    await running.configure(settings.metrics, settings.sites)
    log.info("reloaded")
