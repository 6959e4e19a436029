"""The object that `coordinator["name"]` returns, and its twin for asynchronous remote callers."""

from collections.abc import Awaitable, Callable
from typing import Any, Generic, Self, TypeVar

from ..metrics import Metric
from ..metrics.elements import plain_label
from ..protocols.shapes import Item
from ..wire.keys import OVERFLOW
from .engine import Query, Result, check_scope, checked_argument
from .estimate import Estimate

_Ask = TypeVar("_Ask")


class _Scope(Generic[_Ask]):
    def __init__(self, metric: Metric, ask: _Ask, scope: Query | None = None) -> None:
        self.metric = metric
        self._ask = ask
        self._scope = scope or Query(metric.name)

    def last(self, panes: int) -> Self:
        """Only the newest panes. The one that is still filling counts as one."""
        return self._narrow(self._scope._replace(last=panes))

    def label(self, value: str | int) -> Self:
        """Only the elements with this label."""
        return self._narrow(self._scope._replace(label=plain_label(value)))

    def overflow(self) -> Self:
        """Only the elements whose label came after `max_labels` others."""
        return self._narrow(self._scope._replace(label=OVERFLOW))

    def _narrow(self, scope: Query) -> Self:
        check_scope(self.metric, scope)
        return type(self)(self.metric, self._ask, scope)

    def _query(self, operation: str, argument: Any = None) -> Query:
        return Query(*self._scope[:3], operation, checked_argument(operation, argument))


def _estimate(result: Result, bounds: Any) -> Estimate:
    estimate = Estimate(*bounds)
    if result.wide or result.disconnected or result.dropped:
        estimate.wide, estimate.disconnected, estimate.dropped = result.wide, tuple(result.disconnected), result.dropped
    return estimate


def _one(result: Result) -> Estimate:
    return _estimate(result, result.value)


def _optional(result: Result) -> Estimate | None:
    return None if result.value is None else _one(result)


def _many(result: Result) -> list[tuple[Item, Estimate]]:
    return [(row[0], _estimate(result, row[1:])) for row in result.value]


class View(_Scope[Callable[[Query], Result]]):
    """Live answers about one metric: all labels and all kept panes, unless narrowed."""

    def count(self) -> Estimate:
        """How many elements there were."""
        return _one(self._ask(self._query("count")))

    def frequency(self, item: Item) -> Estimate:
        """How often an item occurred."""
        return _one(self._ask(self._query("frequency", item)))

    def top(self, count: int = 10) -> list[tuple[Item, Estimate]]:
        """The most frequent items, largest first. Their bounds allow for their having been picked."""
        return _many(self._ask(self._query("top", count)))

    def heavy_hitters(self, share: float) -> list[tuple[Item, Estimate]]:
        """All items that may make up this share of the elements or more, largest first."""
        return _many(self._ask(self._query("heavy_hitters", share)))

    def rank(self, value: float) -> Estimate:
        """How many elements are smaller than the value."""
        return _one(self._ask(self._query("rank", value)))

    def quantile(self, share: float) -> Estimate | None:
        """The smallest value with this share of the elements at or below it. None while empty."""
        return _optional(self._ask(self._query("quantile", share)))

    def labels(self) -> list[str]:
        """The labels that have an answer of their own."""
        return list(self._ask(self._query("labels")).value)


class AsyncView(_Scope[Callable[[Query], Awaitable[Result]]]):
    """The queries of `View`, awaited."""

    async def count(self) -> Estimate:
        return _one(await self._ask(self._query("count")))

    async def frequency(self, item: Item) -> Estimate:
        return _one(await self._ask(self._query("frequency", item)))

    async def top(self, count: int = 10) -> list[tuple[Item, Estimate]]:
        return _many(await self._ask(self._query("top", count)))

    async def heavy_hitters(self, share: float) -> list[tuple[Item, Estimate]]:
        return _many(await self._ask(self._query("heavy_hitters", share)))

    async def rank(self, value: float) -> Estimate:
        return _one(await self._ask(self._query("rank", value)))

    async def quantile(self, share: float) -> Estimate | None:
        return _optional(await self._ask(self._query("quantile", share)))

    async def labels(self) -> list[str]:
        return list((await self._ask(self._query("labels"))).value)
