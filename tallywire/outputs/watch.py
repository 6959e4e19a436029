"""`tallywire watch`: the tables, drawn again when they change.

The coordinator says when a metric changes. It says nothing when a site joins or leaves, so a
quiet view also asks every few intervals. A query is not site traffic, and is counted in none.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import anyio
from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.segment import Segment
from rich.text import Text

from ..actors.tasks import background
from ..answers.report import QUANTILES
from ..client.remote import AsyncRemote
from ..errors import LinkError, Refused, UnknownMetric
from .notes import Document
from .tables import render
from .text import printable

_QUIET_INTERVALS = 5
_FITS = (20, 10, 7, 5, 3, 2, 1)  # labels and items to show, tried in turn until the screen holds them


@dataclass(frozen=True)
class _Screen:
    url: str
    report: Document | None = None
    problem: str | None = None
    since: str = ""

    def status(self) -> Text:
        if self.problem is None:
            return Text.assemble((printable(self.url), "bold"), f"  changed at {self.since}")
        return Text(f"{self.since}  {printable(self.problem)}; trying again", "bold red")

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        free = options.update(height=None)
        lines = console.render_lines(self.status(), free)
        if self.report is not None:
            if self.problem is not None:
                lines += console.render_lines(Text("These are its last answers.", "red"), free)
            lines.append([])
            room = max(options.size.height - len(lines), 1)
            for most in _FITS:
                body = console.render_lines(render(self.report, most=most), free)
                if len(body) <= room:
                    break
            else:
                cut = Text(f"{len(body) - room + 1} more lines; enlarge the terminal, or use `tallywire query`", "dim")
                body = body[: room - 1] + console.render_lines(cut, free)[:1]
            lines += body
        for line in lines:
            yield from line
            yield Segment.line()


@contextlib.contextmanager
def _display(console: Console) -> Iterator[Callable[[_Screen], None]]:
    def snapshot(screen: _Screen) -> None:
        console.print(screen.status(), soft_wrap=True)
        if screen.report is not None and screen.problem is None:
            console.print(render(screen.report), Text())

    if not console.is_terminal or console.is_dumb_terminal:
        yield snapshot
        return
    with Live(console=console, screen=True, auto_refresh=False, redirect_stdout=False, redirect_stderr=False) as live:
        yield lambda screen: live.update(screen, refresh=True)


async def watch(
    remote: AsyncRemote,
    console: Console,
    *,
    top: int = 10,
    quantiles: Sequence[float] = QUANTILES,
    last: int | None = None,
    interval: float = 1.0,
) -> None:
    """Run until cancelled. A refused token or a bad question is raised, because waiting would not cure it."""
    screen, size, changed = _Screen(remote.url), console.size, asyncio.Event()
    with _display(console) as draw:
        async with background() as group:
            group.start_soon(_listen, remote, changed, interval)
            while True:
                changed.clear()
                try:
                    fresh = replace(screen, report=await remote.report(top, quantiles, last), problem=None)
                except LinkError as error:
                    if isinstance(error, Refused) and error.code != "busy":
                        raise
                    fresh = replace(screen, problem=screen.problem or str(error))
                if fresh != screen:
                    draw(screen := replace(fresh, since=time.strftime("%H:%M:%S")))
                for _ in range(_QUIET_INTERVALS):
                    await anyio.sleep(interval)
                    if console.is_terminal and size != (size := console.size):
                        draw(screen)
                    if changed.is_set() or screen.problem:
                        break


async def _listen(remote: AsyncRemote, changed: asyncio.Event, interval: float) -> None:
    """Set `changed` on every change, and on losing the link. The next report finds out what is wrong."""
    while True:
        if remote.metrics:
            with contextlib.suppress(LinkError, UnknownMetric):  # a new coordinator may track other metrics
                async with contextlib.aclosing(cast(AsyncGenerator[object], remote.changes())) as changes:
                    async for _ in changes:
                        changed.set()
                        await anyio.sleep(interval / len(remote.metrics))  # a round of all metrics takes an interval
            changed.set()
        await anyio.sleep(interval)
