"""`tallywire watch`: a coordinator's answers, live in the terminal. `outputs` draws them."""

import sys
from typing import Annotated

import anyio
from rich.console import Console

from .. import limits
from ..client.remote import AsyncRemote
from ..core.answers.report import ReportOptions
from ..outputs.watch import watch as watch_live
from .options import (
    Connect,
    Credentials,
    Last,
    Quantiles,
    Top,
    access_flags,
    narrowing_flags,
    seconds_flag,
    with_groups,
)
from .process import run_loop


@with_groups(narrowing=narrowing_flags, access=access_flags)
def watch(
    connect: Connect,
    narrowing: ReportOptions,
    access: Credentials,
    top: Top = 10,
    quantiles: Quantiles = None,
    last: Last = None,
    interval: Annotated[float, seconds_flag(0.05, "Between two redraws, at least; 0.05 or more.")] = 1.0,
) -> None:
    """Show a coordinator's answers live. The arrow keys scroll and choose a metric, s sorts, and q quits."""
    keys = sys.stdin.fileno() if sys.stdin is not None and sys.stdin.isatty() else None

    async def work(stop: anyio.CancelScope) -> None:
        with stop:
            async with AsyncRemote(
                connect, token=access.token, tls=access.tls, timeout=limits.WATCH_LOST_SECONDS
            ) as remote:
                await watch_live(
                    remote,
                    Console(),
                    top=top,
                    quantiles=quantiles or None,
                    last=last,
                    report_options=narrowing,
                    interval=interval,
                    keys=keys,
                )

    run_loop(work)
