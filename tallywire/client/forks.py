"""Our threads stop for the moment of each fork, so the child inherits no lock and nothing that is half done."""

import os
import re
import sys
import threading
import warnings
import weakref
from typing import Protocol

from ..transports.native import is_green

_FORK_WARNING = r"This process .* is multi-threaded, use of fork(pty)?\(\) may lead to deadlocks"


class Pausable(Protocol):
    """A `LoopThread`."""

    def pause(self) -> int | None: ...

    def resume(self) -> None: ...


threads: weakref.WeakSet[Pausable] = weakref.WeakSet()
_forks: list[dict[Pausable, int | None]] = []  # for each that is under way, the paused threads and their numbers


def _before() -> None:
    # Green sockets belong to the thread that made them, so there a loop cannot move to another.
    _forks.append({} if is_green() else {thread: thread.pause() for thread in list(threads)})


def _in_parent() -> None:
    paused = _forks.pop() if _forks else {}
    if sys.version_info >= (3, 12):
        _set_warning(wanted=not paused or _has_other_threads(set(paused.values())))
    for thread in paused:
        thread.resume()


def _in_child() -> None:
    _forks.clear()
    threads.clear()


def _has_other_threads(ended: set[int | None]) -> bool:
    try:
        return len(set(map(int, os.listdir("/proc/self/task"))) - ended) > 1
    except OSError:  # not Linux
        return threading.active_count() > 1


def _set_warning(*, wanted: bool) -> None:
    """Python counts threads only after ours are back. So for a fork that had none beside it, its warning is false."""
    ours = ("ignore", re.compile(_FORK_WARNING, re.IGNORECASE), DeprecationWarning, None, 0)
    if not wanted:
        warnings.filterwarnings("ignore", _FORK_WARNING, DeprecationWarning)
    elif ours in warnings.filters:
        warnings.filters.remove(ours)  # type: ignore[attr-defined]


os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
