"""`tallywire watch`: a screen that follows the answers, or in a pipe, the tables again whenever they change.

A query is not site traffic, and is counted in none.
"""

import contextlib
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any

import anyio
from rich.console import Console
from rich.live import Live
from rich.text import Text

from ..actors.tasks import background
from ..client.remote import AsyncRemote
from ..errors import InvalidValue, LinkError, Refused, UnknownMetric
from . import keyboard
from .figures import SHARES, Document
from .screen import Screen
from .tables import render

_LABELS = 200  # the largest of a metric; more than anyone scrolls through, and quick to send each second
_RESIZE_SECONDS = 0.2  # between two looks at the terminal's size
_REST = 4  # times as long as an answer took, so that a busy coordinator is asked less often

_Ask = Callable[[], Awaitable[Document]]
_Show = Callable[[Document | None, str | None, str], None]  # the last report, the problem if any, and its time


async def watch(
    remote: AsyncRemote,
    console: Console,
    *,
    top: int = 10,
    quantiles: Sequence[float] | None = None,
    last: int | None = None,
    narrowing: Mapping[str, Any] | None = None,
    interval: float = 1.0,
    keys: int | None = None,
) -> None:
    """Run until cancelled, or until `q` is typed on the terminal whose descriptor is `keys`.

    A refused token or a bad question is raised, because waiting would not cure it.
    """
    ask = partial(remote.report, top, quantiles=quantiles, last=last, **(narrowing or {}))
    if console.is_terminal and not console.is_dumb_terminal:
        ask = partial(ask, quantiles=quantiles or SHARES, rates=True, by_site=True, most_labels=_LABELS)
        await _on_screen(remote.url, ask, console, interval, keys)
    else:
        await _follow(ask, _Snapshots(remote.url, console).show, interval)


async def _follow(ask: _Ask, show: _Show, interval: float) -> None:
    """A rate moves with time alone, so it asks at each interval and does not wait for changes."""
    report: Document | None = None
    problem: str | None = None
    while True:
        started = time.monotonic()
        try:
            report, problem = await ask(), None
            show(report, None, time.strftime("%H:%M:%S"))
        except (LinkError, InvalidValue, UnknownMetric) as error:
            if not _may_pass(error, has_worked=report is not None):
                raise
            if problem is None or not isinstance(error, LinkError):  # a lost link keeps the time at which it went
                problem = str(error)
                show(report, problem, time.strftime("%H:%M:%S"))
        await anyio.sleep(interval if problem else max(interval, _REST * (time.monotonic() - started)))


def _may_pass(error: Exception, *, has_worked: bool) -> bool:
    """A metric, label or site that was there may come back, as after a restart of the coordinator."""
    if isinstance(error, Refused):
        return error.code == "busy"
    return has_worked or isinstance(error, LinkError)


async def _on_screen(url: str, ask: _Ask, console: Console, interval: float, keys: int | None) -> None:
    screen = Screen(url)
    live = Live(screen, console=console, screen=True, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)

    def show(report: Document | None, problem: str | None, since: str) -> None:
        screen.update(report, problem, since)
        live.refresh()

    def on_key(key: str) -> None:
        if key in ("q", "Q"):
            group.cancel_scope.cancel()
        else:
            screen.press(key)
            live.refresh()

    async with background() as group:
        with live, contextlib.nullcontext() if keys is None else keyboard.listening(keys, on_key):
            group.start_soon(_follow, ask, show, interval)
            size = console.size
            while True:
                await anyio.sleep(_RESIZE_SECONDS)
                if size != (size := console.size):
                    live.refresh()


class _Snapshots:
    """Prints a report only if more than the passing of time has changed it."""

    def __init__(self, url: str, console: Console) -> None:
        self._screen = Screen(url)
        self._console = console
        self._printed: object = None

    def show(self, report: Document | None, problem: str | None, since: str) -> None:
        essence = problem or _without_rates(report)
        if essence == self._printed:
            return
        self._printed = essence
        self._screen.update(None, problem, since)
        self._console.print(self._screen.status(), soft_wrap=True)
        if report is not None and problem is None:
            self._console.print(render(report), Text())


def _without_rates(value: Any) -> Any:
    """A section is told by its count. Elsewhere "rate" may be the name of a metric or a label."""
    if not isinstance(value, dict):
        return value
    is_section = "low" in value.get("count", ()) if isinstance(value.get("count"), dict) else False
    return {key: _without_rates(inner) for key, inner in value.items() if not (is_section and key == "rate")}
