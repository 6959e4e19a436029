"""The lock on a site's link."""

import threading
from collections.abc import Callable


class LinkLock:
    """A re-entrant lock that can tell a first entry from a signal handler's or a finalizer's."""

    __slots__ = ("_lock", "depth")

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.depth = 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        self._lock.release()

    def if_free(self, work: Callable[[], None], seconds: float) -> bool:
        """Do the work, unless this thread is using the link already, or another does for too long."""
        if not self._lock.acquire(timeout=seconds):
            return False
        try:
            if self.depth:
                return False
            with self:
                work()
            return True
        finally:
            self._lock.release()
