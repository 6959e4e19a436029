"""The object that `coordinator["name"]` returns, and its twin for asynchronous remote callers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, date, datetime
from typing import Any, Generic, Self, TypeVar, Unpack, cast

from ...errors import InvalidValue
from ...protocols.shapes import Item
from ..matchers import Matcher, Where, added, plain_where
from ..metrics import Metric
from ..metrics.elements import plain_time, shown
from ..scope import WHOLE, Scope, check_scope, split_where, where_label
from ..wire import Traffic
from .engine import Engine, Query
from .pacing import at_once
from .queries import Estimate, Items, Result, plain_argument, shaped
from .report import QUANTILES, ReportBuilder, ReportOptions, plain_request

_Answer = TypeVar("_Answer")

LabelValue = str | int


class _Narrowable(Generic[_Answer]):
    """The base of both views.

    Each method gives a new view of less, or raises `InvalidValue` if the metric has no such part.
    """

    def __init__(
        self,
        metric: Metric,
        answer: Callable[[Query], _Answer],
        look_up: Callable[[str], Metric] | None = None,
        scope: Scope = WHOLE,
    ) -> None:
        #: The metric's definition when the view was made.
        self.metric = metric
        self._answer = answer
        self._look_up = look_up
        self._scope = scope

    def where(self, /, *matchers: str | Matcher, **labels: LabelValue | re.Pattern[str]) -> Self:
        """Only the elements with these values, for any of the labels and of the sites' tags. Calls add up.

        A compiled pattern must match the whole value: `where(status=re.compile("5.."))`. Text holds any of PromQL's
        four matchers: `where('route!=/health, status!~"[23].."')`.
        """
        where = added(self._scope.where, plain_where([*matchers, *labels.items()]))
        return self._narrow(lambda _: self._scope._replace(where=where))

    def label(self, value: LabelValue | tuple[LabelValue, ...]) -> Self:
        """Only the elements with this label: one value, or a tuple with one for each name in `by`."""
        return self._narrow(lambda metric: self._with_labels(metric, where_label(metric, value), overflow=False))

    def overflow(self) -> Self:
        """Only the elements whose label came after `max_labels` others."""
        return self._narrow(lambda metric: self._with_labels(metric, (), overflow=True))

    def site(self, name: str) -> Self:
        """Only what one site and its forked children saw. The metric's method must be `mirror` or `hyperloglog`."""
        if not isinstance(name, str):
            raise InvalidValue(f"a site is named by text, not {shown(name)}")
        return self._narrow(lambda _: self._scope._replace(site=name))

    def last(self, panes: int) -> Self:
        """Only the newest panes. The one that is still filling counts as one."""
        return self._narrow(lambda _: self._scope._replace(last=panes, age=None, at=None))

    def pane(self, age: int | date | None = None, *, at: float | date | None = None) -> Self:
        """Only one kept pane of a metric with `window=`: `pane(1)` is the one before the newest.

        `pane(at=...)` is the one that holds a datetime, a Unix time, or the start of a date in UTC.
        """
        if isinstance(age, date) and at is None:
            age, at = None, age
        if (age is None) == (at is None):
            raise InvalidValue("pane() takes an age, such as 1 for the pane before the newest, or a time as at=")
        if isinstance(at, date) and not isinstance(at, datetime):
            at = datetime(at.year, at.month, at.day, tzinfo=UTC)
        seconds = None if at is None else plain_time(at)
        return self._narrow(lambda _: self._scope._replace(last=None, age=cast(int, age), at=seconds))

    def _with_labels(self, metric: Metric, labels: Where, *, overflow: bool) -> Scope:
        _, tags = split_where(metric, self._scope.where)
        return self._scope._replace(where=tuple(sorted(labels + tags)), overflow=overflow)

    def _narrow(self, narrowed: Callable[[Metric], Scope]) -> Self:
        metric = self.metric
        try:
            check_scope(metric, scope := narrowed(metric))
        except InvalidValue:
            if self._look_up is None:
                raise
            metric = self._look_up(metric.name)  # it may have been changed since, as by a deploy
            check_scope(metric, scope := narrowed(metric))
        return type(self)(metric, self._answer, self._look_up, scope)

    def _send(self, query: str, argument: Any) -> _Answer:
        return self._answer(Query(self.metric.name, query, plain_argument(query, argument), self._scope))


class View(_Narrowable[Result]):
    """Live answers about one metric: all labels, sites and kept panes, unless narrowed.

    A query raises `InvalidValue` if the metric's kind or method does not have it, and `UnknownMetric` once the
    metric has been removed.
    """

    def ask(self, query: str, argument: Any = None) -> Any:
        """Any query by its name: `ask("quantile", 0.99)`."""
        return shaped(query, self._send(query, argument))

    def count(self) -> Estimate:
        """How many elements there were."""
        return cast(Estimate, self.ask("count"))

    def rate(self) -> Estimate:
        """Elements a second: the count, divided by the time that the view covers since the metric's first element."""
        return cast(Estimate, self.ask("rate"))

    def frequency(self, item: Item) -> Estimate:
        """How often an item occurred."""
        return cast(Estimate, self.ask("frequency", item))

    def top(self, count: int = 10) -> Items:
        """The most frequent items, largest first. The list is shorter if the error hides the rest."""
        return cast(Items, self.ask("top", count))

    def heavy_hitters(self, share: float) -> Items:
        """All items that may make up this share of the elements or more, unless the list says it is `incomplete`."""
        return cast(Items, self.ask("heavy_hitters", share))

    def rank(self, value: float) -> Estimate:
        """How many elements are smaller than the value."""
        return cast(Estimate, self.ask("rank", value))

    def quantile(self, share: float) -> Estimate | None:
        """The smallest value with this share of the elements at or below it. None if there are surely no elements."""
        return cast("Estimate | None", self.ask("quantile", share))

    def sum(self) -> Estimate:
        """The sum of the values. The method must be `mirror` or `exact`."""
        return cast(Estimate, self.ask("sum"))

    def mean(self) -> Estimate | None:
        """Their mean, with the same methods. None if there are surely no elements."""
        return cast("Estimate | None", self.ask("mean"))

    def min(self) -> Estimate | None:
        """The smallest value. None if there is surely none."""
        return cast("Estimate | None", self.ask("min"))

    def max(self) -> Estimate | None:
        """The largest value. None if there is surely none."""
        return cast("Estimate | None", self.ask("max"))

    def distinct(self) -> Estimate:
        """How many different items there were."""
        return cast(Estimate, self.ask("distinct"))

    def labels(self) -> list[Any]:
        """The labels that have an answer of their own, in order: text for one name, and tuples for several."""
        return cast("list[Any]", self.ask("labels"))

    def values(self, name: str) -> list[str]:
        """The values that one label or tag has anywhere in the metric's window, in order."""
        return cast("list[str]", self.ask("values", name))


class AsyncView(_Narrowable[Awaitable[Result]]):
    """The queries of `View`, awaited. Narrowing is not awaited."""

    async def ask(self, query: str, argument: Any = None) -> Any:
        """Any query by its name."""
        return shaped(query, await self._send(query, argument))

    async def count(self) -> Estimate:
        """See `View.count`."""
        return cast(Estimate, await self.ask("count"))

    async def rate(self) -> Estimate:
        """See `View.rate`."""
        return cast(Estimate, await self.ask("rate"))

    async def frequency(self, item: Item) -> Estimate:
        """See `View.frequency`."""
        return cast(Estimate, await self.ask("frequency", item))

    async def top(self, count: int = 10) -> Items:
        """See `View.top`."""
        return cast(Items, await self.ask("top", count))

    async def heavy_hitters(self, share: float) -> Items:
        """See `View.heavy_hitters`."""
        return cast(Items, await self.ask("heavy_hitters", share))

    async def rank(self, value: float) -> Estimate:
        """See `View.rank`."""
        return cast(Estimate, await self.ask("rank", value))

    async def quantile(self, share: float) -> Estimate | None:
        """See `View.quantile`."""
        return cast("Estimate | None", await self.ask("quantile", share))

    async def sum(self) -> Estimate:
        """See `View.sum`."""
        return cast(Estimate, await self.ask("sum"))

    async def mean(self) -> Estimate | None:
        """See `View.mean`."""
        return cast("Estimate | None", await self.ask("mean"))

    async def min(self) -> Estimate | None:
        """See `View.min`."""
        return cast("Estimate | None", await self.ask("min"))

    async def max(self) -> Estimate | None:
        """See `View.max`."""
        return cast("Estimate | None", await self.ask("max"))

    async def distinct(self) -> Estimate:
        """See `View.distinct`."""
        return cast(Estimate, await self.ask("distinct"))

    async def labels(self) -> list[Any]:
        """See `View.labels`."""
        return cast("list[Any]", await self.ask("labels"))

    async def values(self, name: str) -> list[str]:
        """See `View.values`."""
        return cast("list[str]", await self.ask("values", name))


class Answers(ABC):
    """The base of `Simulation`, `Swarm` and `Coordinator`.

    `answers["name"]` is a `View` of that metric, and raises `UnknownMetric` if there is none.
    """

    _engine: Engine

    def __getitem__(self, name: str) -> View:
        reader = self._engine.reader
        return View(reader.metric(name), self._engine.answer, reader.metric)

    def __contains__(self, name: object) -> bool:
        return any(metric.name == name for metric in self.metrics)

    @property
    def metrics(self) -> Sequence[Metric]:
        """All that are tracked now."""
        return self._engine.reader.metrics()

    @property
    @abstractmethod
    def traffic(self) -> Traffic:
        """What the links of all sites have carried."""

    def report(
        self,
        top: int = 10,
        quantiles: Sequence[float] | None = QUANTILES,
        last: int | None = None,
        **options: Unpack[ReportOptions],
    ) -> dict[str, Any]:
        """Every metric's answers, as the document that `--json` prints.

        top, quantiles: how many items, and which shares. By default a `mirror` or sliding rank also has 0.999.
        last: only so many of the newest panes, of the metrics that have a window.
        metrics: only those of these names.
        label, where, site, age, at: narrow each metric as a view's `label`, `where`, `site` and `pane` do.
            A metric that has no such part is left out.
        by_site: add each site's own answers, for the metrics that keep them apart.
        rates: add the rate of every metric, not only of those with `over`.
        most_labels: list only so many of a metric's labels, those with the most elements.
        overview: add what the page begins with, and list the labels of each service apart. That form may change.

        Raises `UnknownMetric` or `InvalidValue`.
        """
        builder = ReportBuilder(self._engine, plain_request(top, quantiles, last, options), limited=False)
        return at_once(builder.steps(self.traffic, self.metrics))


def time_of(answers: Answers) -> float:
    """Its arrival time, which for a simulation is that of its own clock."""
    return answers._engine.reader.clock()
