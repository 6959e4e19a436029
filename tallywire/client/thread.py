"""An event loop in a background thread, for callers that have none.

Our threads stop for the moment of each fork, so the child inherits no lock and nothing that is half done.
"""

import asyncio
import math
import os
import re
import socket
import sys
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from .. import limits
from .._site_log import user_log
from ..transports.native import PollSelector, is_green, load_hub, new_lock, start_bare_thread, start_thread

_T = TypeVar("_T")

_FORK_WARNING = r"This process .* is multi-threaded, use of fork(pty)?\(\) may lead to deadlocks"

_threads: "weakref.WeakSet[LoopThread]" = weakref.WeakSet()
_forks: list[dict["LoopThread", int | None]] = []  # for each that is under way, the paused threads and their numbers

#: Loops that a forked child has inherited. Collecting one would run its tasks' clean-up on the parent's state.
_inherited: list[object] = []


class _Loop(asyncio.SelectorEventLoop):
    """An event loop that a recorder can wake.

    asyncio's own ignores any `OSError` on the way. A signal handler's `TimeoutError` is one, so the application would
    miss its time-out, and under gevent the loop would sleep on.
    """

    _csock: socket.socket | None

    def _write_to_self(self) -> None:
        try:
            if (sock := self._csock) is not None:
                os.write(sock.fileno(), b"\0")
        except OSError as error:
            if error.errno is None:
                raise


class LoopThread:
    """A thread that runs an event loop from `start` until `stop`, except for the moment of each fork.

    `main` is run as the loop's first task.
    """

    def __init__(self, name: str, main: Callable[[], Coroutine[Any, Any, None]] | None = None) -> None:
        self.wanted = False  # whether `start` has been called
        self.failure: Exception | None = None  # why the last attempt to start has failed
        self._name = name
        self._main = main
        self._task: asyncio.Task[None] | None = None  # the loop itself holds its tasks only weakly
        self._tried = -math.inf  # when a recorder last started a thread for it
        self._has_failed = False
        self._lock = new_lock()  # of the rest
        self._loop: asyncio.AbstractEventLoop | None = None
        self._thread: threading.Thread | None = None
        self._pauses = 0
        self._running = False
        self._ending = False
        load_hub()  # now, since a recorder must import nothing
        _threads.add(self)

    @property
    def is_current(self) -> bool:
        """Whether the caller is on the loop's own thread, as a log handler or a finalizer may be."""
        return self._loop is not None and asyncio._get_running_loop() is self._loop

    def start(self) -> None:
        """If it is called several times, all threads but one end at once."""
        self.wanted = True
        if not (self._running or self._pauses or self._ending):
            self.failure = None
            load_hub()  # gevent may have patched Python meanwhile
            if not start_thread(self._begin, self._name) and not self._was_just_tried:
                self._fail(RuntimeError("no thread is to be had"))

    def start_soon(self) -> None:
        """`start` for a recorder. All the work is left to another thread, where no signal handler can cut it short."""

        def hand_on() -> None:
            if not start_thread(self._begin, self._name):  # Python 3.12 starts none once it has begun to exit
                self._begin(joinable=False)

        self.wanted = True
        if not (self._running or self._was_just_tried):
            if start_bare_thread(hand_on):
                self._tried = time.monotonic()
            else:
                self._fail(RuntimeError("no thread is to be had"))

    @property
    def _was_just_tried(self) -> bool:
        return time.monotonic() < self._tried + limits.THREAD_RETRY_SECONDS

    def call(self, work: Coroutine[Any, Any, _T]) -> _T:
        """Raises `RuntimeError` if the loop cannot start, has been stopped, is stuck, or is the caller's own."""
        try:
            loop = self._started_loop()
        except BaseException:
            work.close()
            raise
        task: list[asyncio.Task[_T]] = []
        done = new_lock()
        done.acquire()

        def begin() -> None:
            task.append(loop.create_task(work))
            task[0].add_done_callback(lambda _: done.release())

        loop.call_soon_threadsafe(begin)
        try:
            _wait_for(done, loop)
        except BaseException:  # such as a KeyboardInterrupt
            if not loop.is_closed():
                loop.call_soon_threadsafe(lambda: task[0].cancel())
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
            starting = self.wanted and not (self._pauses or self._running or self._ending)
        if starting:
            self.start()
            self._await(lambda: self._running or self._pauses)  # so that the next fork finds it, and can end it

    def stop(self) -> None:
        """Cancel what is left, and close the loop."""
        with self._lock:
            ended, self._ending = self._ending, True
            running = self._running
        _threads.discard(self)
        if running:
            self._interrupt(limits.JOIN_SECONDS)
        elif self._loop is not None and not ended:
            _close(self._loop)

    def abandon(self, *owned: object) -> None:
        """In a forked child, where the thread does not exist."""
        _threads.discard(self)
        if self._loop is not None:
            _inherited.append((self, owned, asyncio.all_tasks(self._loop)))

    def _started_loop(self) -> asyncio.AbstractEventLoop:
        if not self.is_current:
            self.start()
            self._await(lambda: self._loop)
        if self._loop is None or self._ending or self.is_current:
            raise RuntimeError("the loop cannot start, has stopped, or cannot wait for itself") from self.failure
        return self._loop

    def _await(self, ready: Callable[[], object]) -> None:
        """For a new thread, which takes a fraction of a millisecond."""
        ends = time.monotonic() + limits.JOIN_SECONDS
        while not (ready() or self._ending or self.failure) and time.monotonic() < ends:
            time.sleep(0.0001)

    def _fail(self, error: Exception) -> None:
        self.failure = error
        if not self._has_failed:
            self._has_failed = True
            user_log.error("a thread cannot start, so its work waits", thread=self._name, cause=str(error))

    def _interrupt(self, seconds: float) -> None:
        assert self._loop is not None
        try:
            self._loop.call_soon_threadsafe(self._loop.stop)
        except RuntimeError:  # it has closed meanwhile
            return
        if self._thread is not None and not (self.is_current or is_green()):
            self._thread.join(seconds)

    def _begin(self, *, joinable: bool = True) -> None:
        with self._lock:
            if self._running or self._pauses or self._ending:
                return
            if (loop := self._loop) is None:
                try:
                    loop = _Loop(PollSelector())
                except OSError as error:  # no descriptor is to be had
                    self._fail(error)
                    return
                self._task = None if self._main is None else loop.create_task(self._main())
            self._thread = threading.current_thread() if joinable and not is_green() else None
            self._running = True
            self._loop = loop
        while True:
            loop.run_forever()
            with self._lock:
                if self._ending:
                    break
                if self._pauses:
                    self._running = False
                    return
        _close(loop)


def _close(loop: asyncio.AbstractEventLoop) -> None:
    with asyncio.Runner(loop_factory=lambda: loop):
        pass  # on leaving, it cancels what is left and closes the loop


def _wait_for(done: threading.Lock, loop: asyncio.AbstractEventLoop) -> None:
    """The loop is asked for a sign of life now and then. A log handler may block it on our caller's lock."""
    unanswered: list[None] = []
    while not _acquire(done, limits.JOIN_SECONDS):
        if len(unanswered) * limits.JOIN_SECONDS >= limits.STUCK_SECONDS:
            raise RuntimeError("the loop is stuck")
        unanswered.append(None)
        loop.call_soon_threadsafe(unanswered.clear)  # it raises if the loop has closed


def _acquire(lock: threading.Lock, seconds: float) -> bool:
    if not is_green():
        return lock.acquire(timeout=seconds)
    ends = time.monotonic() + seconds
    while not (acquired := lock.acquire(blocking=False)) and time.monotonic() < ends:
        time.sleep(limits.GREEN_POLL_SECONDS)  # it is patched, and so lets the other greenlets run
    return acquired


def _before_fork() -> None:
    # Green sockets belong to the thread that made them, so there a loop cannot move to another.
    _forks.append({} if is_green() else {thread: thread.pause() for thread in list(_threads)})


def _in_parent() -> None:
    paused = _forks.pop() if _forks else {}
    if sys.version_info >= (3, 12):
        _set_fork_warning(wanted=not any(paused.values()) or _has_other_threads(set(paused.values())))
    for thread in paused:
        thread.resume()


def _in_child() -> None:
    _forks.clear()
    _threads.clear()


def _has_other_threads(ended: set[int | None]) -> bool:
    try:
        return len(set(map(int, os.listdir("/proc/self/task"))) - ended) > 1
    except OSError:  # not Linux
        return threading.active_count() > 1


def _set_fork_warning(*, wanted: bool) -> None:
    """Python counts threads only after ours are back. So for a fork that had none beside it, its warning is false."""
    ours = ("ignore", re.compile(_FORK_WARNING, re.IGNORECASE), DeprecationWarning, None, 0)
    if not wanted:
        warnings.filterwarnings("ignore", _FORK_WARNING, DeprecationWarning)
    elif ours in warnings.filters:
        warnings.filters.remove(ours)  # type: ignore[attr-defined]


os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
