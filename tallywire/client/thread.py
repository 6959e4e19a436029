"""An event loop in a background thread, for callers that have none."""

import asyncio
import concurrent.futures
import selectors
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")

#: Loops that a forked child has inherited. Collecting one would run its tasks' clean-up on the parent's state.
_inherited: list[object] = []


class LoopThread:
    def __init__(self, name: str) -> None:
        # Unlike epoll, poll keeps nothing in the kernel that a forked child would share.
        self.loop = asyncio.SelectorEventLoop(selectors.PollSelector())
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, work: Coroutine[Any, Any, _T]) -> "concurrent.futures.Future[_T]":
        return asyncio.run_coroutine_threadsafe(work, self.loop)

    def call(self, work: Coroutine[Any, Any, _T]) -> _T:
        future = self.submit(work)
        try:
            return future.result()
        finally:
            future.cancel()  # after a KeyboardInterrupt

    def stop(self) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join(timeout=5)

    def abandon(self, *owned: object) -> None:
        """In a forked child, where the thread does not exist."""
        _inherited.append((self, owned, asyncio.all_tasks(self.loop)))

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop):  # on leaving, it cancels what is left and closes the loop
            self.loop.run_forever()
