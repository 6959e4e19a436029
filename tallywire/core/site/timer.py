"""What `Recorder.time` returns."""

import functools
import inspect
import time
from collections.abc import AsyncGenerator, Callable, Generator
from typing import Any, TypeVar, cast

from ..units import per_second

_Function = TypeVar("_Function", bound=Callable[..., Any])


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
