"""The owner of actors. None outlives it, and a crash that is not restarted ends it with that error."""

import math
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from types import TracebackType
from typing import Any, Self

from anyio.abc import TaskGroup

from .. import limits
from ..errors import ActorError, ConfigError
from ..metrics import whole
from .actor import Actor, ActorRef
from .tasks import background


class Supervisor:
    """`async with Supervisor() as supervisor:`. On a normal exit, actors are stopped, the youngest first."""

    def __init__(self) -> None:
        self._stack = AsyncExitStack()
        self._group: TaskGroup | None = None
        self._actors: dict[ActorRef, None] = {}

    async def __aenter__(self) -> Self:
        self._group = await self._stack.enter_async_context(background())
        self._stack.push_async_exit(self._stop_all)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool | None:
        self._group = None
        return await self._stack.__aexit__(kind, error, traceback)

    async def spawn(
        self,
        factory: Callable[..., Actor],
        *args: Any,
        name: str | None = None,
        mailbox: int = limits.MAILBOX,
        restarts: int = 0,
        within: float = math.inf,
    ) -> ActorRef:
        """Start `factory(*args)`, and return once its `on_start` is done.

        After a crash, a new instance takes over the mailbox, up to `restarts` times in any `within` seconds.
        """
        if self._group is None:
            raise ActorError("spawn actors inside `async with Supervisor()`")
        if restarts < 0 or not within > 0:
            raise ConfigError("restarts cannot be negative, and within must be positive")
        name = name or getattr(factory, "__name__", "actor")
        ref = ActorRef(partial(factory, *args), str(name), whole(mailbox, limits.TOTAL, "mailbox"), restarts, within)
        await self._group.start(self._run, ref)
        return ref

    async def _run(self, ref: ActorRef, *, task_status: Any) -> None:
        self._actors[ref] = None
        try:
            await ref._run(task_status=task_status)
        finally:
            del self._actors[ref]

    async def _stop_all(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            for ref in reversed(list(self._actors)):
                await ref.stop()
