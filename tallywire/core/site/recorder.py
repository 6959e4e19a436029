"""What `site["name"]` and `track` return: a recorder, the handles of its labels, and its timers."""

import functools
import inspect
import time
from collections.abc import AsyncGenerator, Callable, Generator, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar, cast

from ...errors import InvalidValue
from ...protocols.batch import Batch
from ...protocols.gauge import Change
from ..labels import OVERFLOW, Label
from ..metrics import Metric, plain_label
from ..metrics.elements import plain_time, plain_weight
from ..units import per_second

_Function = TypeVar("_Function", bound=Callable[..., Any])


#: A value for a metric with one name in `by`. For several, their values in that order, or by name.
GivenLabel = str | int | Sequence[str | int] | Mapping[str, str | int] | None
When = float | datetime | None


#: The label of elements that are known to belong in the overflow. Reading a file gives many labels' rows at once so.
NOT_KEPT: Any = object()


class Named(dict[str, Any]):
    """A label's values by name. It is never changed, so it can be a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


class Place(NamedTuple):
    """The label and the time that elements belong to, in plain form."""

    label: Label
    at: float | None  # their own time, in Unix seconds


class Observation(NamedTuple):
    """One element, as `capture` shows it."""

    value: Any
    weight: int = 1
    label: Label = None
    at: float | None = None


def place_of(metric: Metric, label: GivenLabel, at: When) -> Place:
    """Raises `InvalidValue` unless the metric takes this label and this time."""
    plain = OVERFLOW if label is NOT_KEPT and metric.by else plain_label(metric, label)
    if at is not None and metric.time is None:
        raise InvalidValue(f"{metric.name!r} has no time=, so it takes no at=")
    return Place(plain, None if at is None else plain_time(at))


def label_of(values: tuple[Any, ...], named: dict[str, Any]) -> GivenLabel:
    """The arguments of `labels` as a label."""
    if values and named:
        raise InvalidValue("give a label's values either all by position or all by name")
    if named:
        return Named(named)
    return values[0] if len(values) == 1 else values or None


class Timer:
    """A context manager for `with` and `async with`, and a decorator. A generator is timed until it ends."""

    __slots__ = ("_record", "_start", "_unit")

    def __init__(self, record: Callable[[float], None], unit: Callable[[], str | None]) -> None:
        self._record = record
        self._unit = unit  # asked each time, since a decorator is often made before the metric is known
        self._start = 0.0

    def __enter__(self) -> None:
        self._start = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._record((time.perf_counter() - self._start) * per_second(self._unit()))

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()

    def __call__(self, function: _Function) -> _Function:
        fresh = functools.partial(Timer, self._record, self._unit)  # calls may overlap

        def call(*args: Any, **options: Any) -> Any:
            with fresh():
                return function(*args, **options)

        async def wait(*args: Any, **options: Any) -> Any:
            with fresh():
                return await function(*args, **options)

        def generate(*args: Any, **options: Any) -> Generator[Any, Any, Any]:
            with fresh():
                return (yield from function(*args, **options))

        async def stream(*args: Any, **options: Any) -> AsyncGenerator[Any, Any]:
            """What `yield from` would do, if asynchronous generators had it."""
            with fresh():
                inner = function(*args, **options)
                step = inner.asend(None)
                while True:
                    try:
                        item = await step
                    except StopAsyncIteration:
                        return
                    try:
                        step = inner.asend((yield item))
                    except BaseException as error:
                        step = inner.athrow(error)

        wrappers = (
            (inspect.iscoroutinefunction, wait),
            (inspect.isgeneratorfunction, generate),
            (inspect.isasyncgenfunction, stream),
        )
        bodies = function, type(function).__call__  # the second is for an object that can be called
        chosen = next((wrapper for fits, wrapper in wrappers if any(map(fits, bodies))), call)
        return cast(_Function, functools.wraps(function)(chosen))


class Recorder:
    """The object that records the elements of one metric at one site.

    `label` is for a metric with `by=`. `at` is for a metric with `time=`, and defaults to now.
    A recorder from `track` counts what it cannot take. Any other raises `InvalidValue`, and has then changed nothing.
    """

    # A subclass sets `_metric`, and writes `_one` and `_many`, which are given only what has been checked.
    __slots__ = ("_metric",)

    _metric: Metric

    def observe(self, value: Any = None, weight: int = 1, label: GivenLabel = None, at: When = None) -> None:
        """Record an event (count), an item (frequency, distinct) or a number (rank), as `weight` arrivals."""
        metric = self._metric
        element = metric.traits.element(metric, value)
        weight = plain_weight(weight)
        if label is not None or at is not None or metric.by is not None:
            plain, seconds = place_of(metric, label, at)
        else:
            plain = seconds = None
        if weight:
            self._one(element, weight, plain, seconds)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: GivenLabel = None, at: When = None
    ) -> None:
        """Record a list, any iterable or a numpy array. A count takes only its length."""
        metric = self._metric
        place = place_of(metric, label, at)
        batch = metric.traits.batch(metric, values, weights)
        if batch.total:
            self._many(batch, *place)

    def set(self, value: float, label: GivenLabel = None) -> None:
        """Give a gauge this value at this site."""
        self.observe(value if self._is_level() else Change(value, adds=False), 1, label)

    def add(self, amount: float, label: GivenLabel = None) -> None:
        """Add to a gauge's value at this site, which begins at 0. The amount may be negative."""
        self.observe(Change(amount), 1, label)

    def labels(self, /, *values: str | int, **named: str | int) -> "Handle":
        """A handle that records under one label. Give its values either in the order of `by`, or by name."""
        return Handle(self, plain_label(self._metric, label_of(values, named)))

    def time(self, label: GivenLabel = None) -> Timer:
        """Record how long a `with` or `async with` block takes, or each call of a decorated function.

        It is in the metric's `unit` if that is a unit of time, and else in seconds. A block that raises counts too.
        """
        return Timer(lambda duration: self.observe(duration, label=label), self._unit)

    def _unit(self) -> str | None:
        return self._metric.unit

    def _is_level(self) -> bool:
        return self._metric.traits.is_level

    def _one(self, element: Any, weight: int, label: Label, at: float | None) -> None:
        raise NotImplementedError

    def _many(self, batch: Batch, label: Label, at: float | None) -> None:
        raise NotImplementedError


class Handle:
    """A recorder with its label filled in, made by `Recorder.labels`. Keeping one is the fastest way to record."""

    __slots__ = ("_label", "_recorder")

    def __init__(self, recorder: Recorder, label: GivenLabel) -> None:
        self._recorder = recorder
        self._label = label

    def observe(self, value: Any = None, weight: int = 1, at: When = None) -> None:
        """See `Recorder.observe`."""
        self._recorder.observe(value, weight, self._label, at)

    def observe_many(self, values: Iterable[Any], weights: Iterable[int] | None = None, at: When = None) -> None:
        """See `Recorder.observe_many`."""
        self._recorder.observe_many(values, weights, self._label, at)

    def set(self, value: float) -> None:
        """See `Recorder.set`."""
        self._recorder.set(value, self._label)

    def add(self, amount: float) -> None:
        """See `Recorder.add`."""
        self.observe(Change(amount))

    def time(self) -> Timer:
        """See `Recorder.time`."""
        return self._recorder.time(self._label)
