"""`tallywire watch`: a screen that follows the answers, or in a pipe, the tables again whenever they change.

A query is not site traffic, and is counted in none.
"""

import asyncio
import contextlib
import os
import re
import termios
import time
import tty
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import anyio
from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.live import Live
from rich.segment import Segment
from rich.text import Text

from .. import limits
from ..actors.tasks import background
from ..client.remote import AsyncRemote
from ..errors import InvalidValue, LinkError, Refused, UnknownMetric
from . import figures, notes, panels
from .figures import SHARES, Document, Order
from .formatting import printable, shown
from .tables import render

_RESIZE_SECONDS = 0.2  # between two looks at the terminal's size
_PAUSE_FACTOR = 4  # times as long as an answer took, so that a busy coordinator is asked less often

_Ask = Callable[[], Awaitable[Document]]
_Show = Callable[[Document | None, str | None, str], None]  # the last report, the problem if any, and its time


async def watch(
    remote: AsyncRemote,
    console: Console,
    *,
    top: int = 10,
    quantiles: Sequence[float] | None = None,
    last: int | None = None,
    report_options: Mapping[str, Any] | None = None,
    interval: float = 1.0,
    keys: int | None = None,
) -> None:
    """Run until cancelled, or until `q` is typed on the terminal whose descriptor is `keys`.

    `report_options` go to `remote.report`. A refused token or a bad question is raised, since waiting cures neither.
    """
    ask = partial(remote.report, top, quantiles=quantiles, last=last, overview=True, **(report_options or {}))
    if console.is_terminal and not console.is_dumb_terminal:
        ask = partial(ask, quantiles=quantiles or SHARES, rates=True, most_labels=limits.WATCH_LABELS)
        screen = Screen(remote.url)
        await _on_screen(screen, lambda: ask(by_site=screen.compares_sites), console, interval, keys)
    else:
        await _follow(ask, _Printer(remote.url, console).show, interval)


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
        await anyio.sleep(interval if problem else max(interval, _PAUSE_FACTOR * (time.monotonic() - started)))


def _may_pass(error: Exception, *, has_worked: bool) -> bool:
    """A metric, label or site that was there may come back, as after a restart of the coordinator."""
    if isinstance(error, Refused):
        return error.code == "busy"
    return has_worked or isinstance(error, LinkError)


async def _on_screen(screen: "Screen", ask: _Ask, console: Console, interval: float, keys: int | None) -> None:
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
        with live, contextlib.nullcontext() if keys is None else _reading_keys(keys, on_key):
            group.start_soon(_follow, ask, show, interval)
            size = console.size
            while True:
                await anyio.sleep(_RESIZE_SECONDS)
                if size != (size := console.size):
                    live.refresh()


class _Printer:
    """The output of `watch` in a pipe. It prints a report only if more than the passing of time has changed it."""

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
            self._console.print(render(report, self._console.width), Text())


def _without_rates(value: Any) -> Any:
    """A section is told by its count. Elsewhere "rate" may be the name of a metric or a label."""
    if not isinstance(value, dict):
        return value
    is_section = "low" in value.get("count", ()) if isinstance(value.get("count"), dict) else False
    return {key: _without_rates(inner) for key, inner in value.items() if not (is_section and key == "rate")}


# The screen.


_BRIEF_PROBLEMS = 2
_KEY_HELP = "↑↓ scroll  ←→ choose  s sort  r reverse  q quit"

_SCROLLS = {"up": -1, "k": -1, "down": 1, "j": 1, "home": -(10**9), "g": -(10**9), "end": 10**9, "G": 10**9}
_PAGES = {"pageup": -1, "b": -1, "pagedown": 1, "space": 1}
_CHOICES = {"left": -1, "h": -1, "backtab": -1, "right": 1, "l": 1, "tab": 1}

_Lines = list[list[Segment]]


class Screen:
    """What `watch` draws on a terminal: the link's state on top, the keys at the bottom, and the answers between.

    It holds the latest report and the reader's place in it, and does no I/O. Print it with a rich `Console`.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        self._report: Document | None = None
        self._problem: str | None = None  # why there is no newer report
        self._since = ""  # the time of the report, or of the problem
        self._chosen: str | None = None  # the metric that is shown in full; None shows all in brief
        self._order: Order | None = None
        self._scroll = 0
        self._room = 1  # lines for the answers, as last drawn
        self._drawn: tuple[object, _Lines] = (None, [])  # what the lines were made for, and the lines

    def update(self, report: Document | None, problem: str | None, since: str) -> None:
        self._report = report
        self._problem = problem
        self._since = since
        self._drawn = (None, [])

    @property
    def compares_sites(self) -> bool:
        """Whether it needs each site's own answers. The overview's hosts stand in for them until a metric is chosen."""
        return self._chosen is not None or (
            self._report is not None and "latency" not in self._report.get("overview", ())
        )

    def press(self, key: str) -> None:
        if key in _SCROLLS or key in _PAGES:
            self._scroll += _SCROLLS.get(key) or _PAGES[key] * self._room
        elif key in _CHOICES or key == "escape":
            names = [None, *self._metrics()]
            place = names.index(self._chosen) if self._chosen in names else 0
            self._chosen = None if key == "escape" else names[(place + _CHOICES[key]) % len(names)]
            self._scroll = 0
        elif key in ("s", "r") and (orders := self._orders()):
            order = self._order if self._order and self._order.column in orders else next(iter(orders.values()))
            columns = list(orders)
            following = orders[columns[(columns.index(order.column) + 1) % len(columns)]]
            self._order = following if key == "s" else order._replace(rising=not order.rising)

    def status(self) -> Text:
        if self._problem is not None:
            kept = "" if self._report is None else " These are its last answers."
            return Text(f"{self._since}  {printable(self._problem)}; trying again.{kept}", "bold red")
        away = len(self._report.get("disconnected", ())) if self._report else 0
        line = Text.assemble((printable(self._url), "bold"), f"  {self._since or 'connecting'}")
        return line.append(f"  {away:,} disconnected", "yellow") if away else line

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width, height = options.size

        def wrapped(lines: Iterable[Text]) -> _Lines:
            return console.render_lines(Group(*lines), options.update(height=None))

        top = wrapped([self.status()])
        self._room = max(height - len(top) - 1, 1)
        wanted = (width, self._room, self._chosen, self._order)
        if self._drawn[0] != wanted:
            self._drawn = (wanted, wrapped(self._fitted(width)))
        body = self._drawn[1]
        self._scroll = max(min(self._scroll, len(body) - self._room), 0)
        visible = body[self._scroll : self._scroll + self._room]
        padding: _Lines = [[] for _ in range(self._room - len(visible))]
        for line in (*top, *visible, *padding, *wrapped([self._footer(len(body), width)])):
            yield from line
            yield Segment.line()

    def _metrics(self) -> dict[str, Document]:
        return {} if self._report is None else figures.shown_metrics(self._report)

    def _orders(self) -> dict[str, Order]:
        """By column: those of numbers with the largest first, and then the names."""
        metrics = self._metrics()
        on_screen = [metrics[self._chosen]] if self._chosen in metrics else metrics.values()
        compared = [metric for metric in on_screen if metric.get("labels") or metric.get("sites")]
        orders = [Order(column) for metric in compared for column in figures.columns_of(metric)]
        orders += [Order(head, rising=True) for metric in compared for head in figures.label_heads(metric)]
        return {order.column: order for order in orders}

    def _fitted(self, width: int) -> list[Text]:
        """The metrics get the whole screen. What follows them is there for those who scroll."""
        if self._report is None:
            return []
        metrics = self._metrics()
        problems = [Text(line, "red") for line in notes.problem_lines(self._report)]
        if self._chosen in metrics:
            return [*panels.panel(self._chosen, metrics[self._chosen], width, self._order, None), *problems]
        first, rest = problems[:_BRIEF_PROBLEMS], problems[_BRIEF_PROBLEMS:]
        if rest:
            first.append(Text(f"{len(rest):,} more at the end.", "red"))
        room = self._room - sum(-(-line.cell_len // width) for line in first)
        lines = panels.summary(self._report, width, room, self._order) if metrics else _welcome(self._url)
        return [*first, *lines, Text(), *panels.sites_and_traffic(self._report), *rest]

    def _footer(self, lines: int, width: int) -> Text:
        below = max(lines - self._scroll - self._room, 0)
        chosen = shown(self._chosen, 16) if self._chosen in self._metrics() else "all"
        place = f"{chosen}, {below:,} below" if below else chosen
        footer = Text(f"{_KEY_HELP}  {place:>{max(width - len(_KEY_HELP) - 2, 0)}}", "reverse")
        footer.truncate(width)
        return footer


def _welcome(url: str) -> Iterator[Text]:
    yield Text("No metrics yet.", "bold")
    for step in notes.setup_steps(url):
        yield Text()
        yield Text(step.text)
        yield from (Text(f"  {line}", "cyan") for line in step.code.splitlines())


# The keyboard.


_KEY_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*[~A-Za-z]|.", re.DOTALL)

# Terminals start a cursor key with "\x1b[" or "\x1bO", according to their mode.
_CURSOR_KEYS = {"A": "up", "B": "down", "C": "right", "D": "left", "H": "home", "F": "end", "Z": "backtab"}
_KEY_NAMES = {
    **{f"\x1b{mode}{letter}": name for mode in "[O" for letter, name in _CURSOR_KEYS.items()},
    "\x1b[1~": "home",
    "\x1b[4~": "end",
    "\x1b[5~": "pageup",
    "\x1b[6~": "pagedown",
    "\x1b": "escape",
    "\t": "tab",
    " ": "space",
}


@contextlib.contextmanager
def _reading_keys(descriptor: int, on_key: Callable[[str], None]) -> Iterator[None]:
    """Call `on_key` from the running loop, with "q" if the terminal has gone. Its settings are restored at the end."""

    def read() -> None:
        try:
            typed = os.read(descriptor, 1024).decode(errors="replace")
        except OSError:
            typed = ""
        for sequence in _KEY_SEQUENCE.findall(typed or "q"):
            on_key(_KEY_NAMES.get(sequence, sequence))

    loop = asyncio.get_running_loop()
    settings = termios.tcgetattr(descriptor)
    tty.setcbreak(descriptor)
    loop.add_reader(descriptor, read)
    os.set_blocking(descriptor, True)  # uvloop has unset it, and standard output shares the flag
    try:
        yield
    finally:
        loop.remove_reader(descriptor)
        with contextlib.suppress(termios.error):
            termios.tcsetattr(descriptor, termios.TCSANOW, settings)
