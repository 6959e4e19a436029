"""An event loop in a background thread, for callers that have none."""

import asyncio
import threading
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

from .. import limits
from ..transports.native import PollSelector, is_green, new_lock, start_thread
from . import forks

_T = TypeVar("_T")

#: Loops that a forked child has inherited. Collecting one would run its tasks' clean-up on the parent's state.
_inherited: list[object] = []


class LoopThread:
    """It runs from its making until `stop`, except for the moment of each fork."""

    def __init__(self, name: str) -> None:
        self.loop = asyncio.SelectorEventLoop(PollSelector())
        self._name = name
        self._lock = new_lock()  # of the next three
        self._pauses = 1
        self._running = False
        self._ending = False
        self._thread: threading.Thread | None = None
        self._tasks: set[asyncio.Task[Any]] = set()  # the loop itself holds them only weakly
        forks.threads.add(self)
        self.resume()

    @property
    def is_current(self) -> bool:
        """Whether the caller is on the loop's own thread, as a log handler or a finalizer may be."""
        return asyncio._get_running_loop() is self.loop

    def submit(self, work: Coroutine[Any, Any, Any]) -> None:
        self.loop.call_soon_threadsafe(lambda: self._tasks.add(self.loop.create_task(work)))

    def call(self, work: Coroutine[Any, Any, _T]) -> _T:
        """Raises `RuntimeError` if the loop has been stopped, is stuck, or is the caller's own."""
        if self._ending or self.is_current:
            work.close()
            raise RuntimeError("the loop has stopped, or cannot wait for itself")
        task: list[asyncio.Task[_T]] = []
        done = new_lock()
        done.acquire()

        def begin() -> None:
            task.append(self.loop.create_task(work))
            task[0].add_done_callback(lambda _: done.release())

        self.loop.call_soon_threadsafe(begin)
        try:
            self._wait_for(done)
        except BaseException:  # such as a KeyboardInterrupt
            if not self.loop.is_closed():
                self.loop.call_soon_threadsafe(lambda: task[0].cancel())
            raise
        if task[0].cancelled():
            raise RuntimeError("the loop has stopped")
        return task[0].result()

    def pause(self) -> int | None:
        """End the thread until `resume`. Return the system's number for it, if it has ended."""
        with self._lock:
            self._pauses += 1
            running = self._running
        if running:
            self._interrupt(limits.FORK_PAUSE_SECONDS)
        return None if self._running or self._thread is None else self._thread.native_id

    def resume(self) -> None:
        with self._lock:
            self._pauses -= 1
            starting = not (self._pauses or self._running or self._ending)
            self._running = self._running or starting
        if starting:
            self._thread = start_thread(self._run, self._name)

    def stop(self) -> None:
        """Cancel what is left, and close the loop."""
        with self._lock:
            ended, self._ending = self._ending, True
            running = self._running
        forks.threads.discard(self)
        if running:
            self._interrupt(limits.JOIN_SECONDS)
        elif not ended:
            self._close()

    def abandon(self, *owned: object) -> None:
        """In a forked child, where the thread does not exist."""
        forks.threads.discard(self)
        _inherited.append((self, owned, asyncio.all_tasks(self.loop)))

    def _wait_for(self, done: threading.Lock) -> None:
        """The loop is asked for a sign of life now and then. A log handler may block it on our caller's lock."""
        unanswered: list[None] = []
        while not _acquire(done, limits.JOIN_SECONDS):
            if len(unanswered) * limits.JOIN_SECONDS >= limits.STUCK_SECONDS:
                raise RuntimeError("the loop is stuck")
            unanswered.append(None)
            self.loop.call_soon_threadsafe(unanswered.clear)  # it raises if the loop has closed

    def _interrupt(self, seconds: float) -> None:
        try:
            self.loop.call_soon_threadsafe(self.loop.stop)
        except RuntimeError:  # it has closed meanwhile
            return
        if self._thread is not None and not (self.is_current or is_green()):
            self._thread.join(seconds)

    def _run(self) -> None:
        while True:
            self.loop.run_forever()
            with self._lock:
                ending = self._ending
                if self._pauses and not ending:
                    self._running = False
                    return
            if ending:
                self._close()
                return

    def _close(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop):
            pass  # on leaving, it cancels what is left and closes the loop


def _acquire(lock: threading.Lock, seconds: float) -> bool:
    if not is_green():
        return lock.acquire(timeout=seconds)
    ends = time.monotonic() + seconds
    while not (acquired := lock.acquire(blocking=False)) and time.monotonic() < ends:
        time.sleep(limits.GREEN_POLL_SECONDS)  # it is patched, and so lets the other greenlets run
    return acquired
