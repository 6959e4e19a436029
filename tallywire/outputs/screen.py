"""What `watch` has on a terminal: the link's state on top, the keys at the bottom, and the answers between."""

from collections.abc import Iterable, Iterator

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.segment import Segment
from rich.text import Text

from . import comparison, figures, notes
from .comparison import Order
from .figures import Document
from .panels import panel
from .text import printable, shown

_FITS = (20, 10, 6, 4, 3, 2)  # rows of each list, tried in turn until the screen holds all metrics
_BRIEF_PROBLEMS = 2
_KEYS = "↑↓ scroll  ←→ choose  s sort  r reverse  q quit"

_SCROLLS = {"up": -1, "k": -1, "down": 1, "j": 1, "home": -(10**9), "g": -(10**9), "end": 10**9, "G": 10**9}
_PAGES = {"pageup": -1, "b": -1, "pagedown": 1, "space": 1}
_CHOICES = {"left": -1, "h": -1, "backtab": -1, "right": 1, "l": 1, "tab": 1}

_Lines = list[list[Segment]]


class Screen:
    """The latest report, and where the reader is in it."""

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
        """Percentiles first, since they tell of trouble."""
        metrics = {} if self._report is None else figures.shown_metrics(self._report)
        return dict(sorted(metrics.items(), key=lambda entry: "quantiles" not in entry[1]))

    def _orders(self) -> dict[str, Order]:
        """By column: those of numbers with the largest first, and then the names."""
        metrics = self._metrics()
        on_screen = [metrics[self._chosen]] if self._chosen in metrics else metrics.values()
        compared = [metric for metric in on_screen if metric.get("labels") or metric.get("sites")]
        orders = [Order(column) for metric in compared for column in comparison.columns_of(metric)]
        orders += [Order(head, rising=True) for metric in compared for head in figures.label_heads(metric)]
        return {order.column: order for order in orders}

    def _fitted(self, width: int) -> list[Text]:
        """The metrics get the whole screen. What follows them is there for those who scroll."""
        if self._report is None:
            return []
        metrics = self._metrics()
        problems = [Text(line, "red") for line in notes.problem_lines(self._report)]
        if self._chosen in metrics:
            return [*panel(self._chosen, metrics[self._chosen], width, self._order, None), *problems]
        first, rest = problems[:_BRIEF_PROBLEMS], problems[_BRIEF_PROBLEMS:]
        if rest:
            first.append(Text(f"{len(rest):,} more at the end.", "red"))
        for most in _FITS:
            lines = [*first, *(self._overview(metrics, width, most) if metrics else _welcome(self._url))]
            if sum(-(-max(line.cell_len, 1) // width) for line in lines) <= self._room:
                break
        return [*lines, Text(), *_ours(self._report), *rest]

    def _overview(self, metrics: dict[str, Document], width: int, most: int) -> Iterator[Text]:
        for name, metric in metrics.items():
            yield from panel(name, metric, width, self._order, most)

    def _footer(self, lines: int, width: int) -> Text:
        below = max(lines - self._scroll - self._room, 0)
        chosen = shown(self._chosen, 16) if self._chosen in self._metrics() else "all"
        place = f"{chosen}, {below:,} below" if below else chosen
        footer = Text(f"{_KEYS}  {place:>{max(width - len(_KEYS) - 2, 0)}}", "reverse")
        footer.truncate(width)
        return footer


def _welcome(url: str) -> Iterator[Text]:
    yield Text("No metrics yet.", "bold")
    for step in notes.connecting_steps(url):
        yield Text()
        yield Text(step.text)
        yield from (Text(f"  {line}", "cyan") for line in step.code.splitlines())


def _ours(report: Document) -> Iterator[Text]:
    for name, line in ({"Sites": notes.sites_line(report)} | notes.traffic_lines(report)).items():
        yield Text(f"{name}: {line}", "dim")
    yield from (Text(note, "yellow") for note in notes.site_notes(report))
