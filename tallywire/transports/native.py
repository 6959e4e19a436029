"""Real threads, locks and polling, also where gevent or eventlet have put green ones in their place.

An event loop in a greenlet would share its thread with the application, which would then take
itself for asynchronous code. The originals are looked up at each use, since patching can come late.
"""

import select  # noqa: F401 (`_original` looks it up)
import selectors
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any


def is_green() -> bool:
    """Whether `threading` makes greenlets."""
    return _original("_thread", "start_new_thread") is not sys.modules["_thread"].start_new_thread


def _original(module: str, name: str) -> Any:
    gevent, eventlet = sys.modules.get("gevent.monkey"), sys.modules.get("eventlet.patcher")
    if gevent is not None and gevent.is_module_patched(module):
        return gevent.get_original(module, name)
    if eventlet is not None and eventlet.is_monkey_patched(module.lstrip("_")):
        return getattr(eventlet.original(module), name)
    return getattr(sys.modules[module], name)


def new_lock() -> threading.Lock:
    """Waiting for it stops the whole thread, with all its greenlets."""
    return _original("_thread", "allocate_lock")()  # type: ignore[no-any-return]


def load_hub() -> None:
    """Call this before a thread is started. Two threads that make gevent's first hub at once deadlock in its import."""
    if is_green() and (gevent := sys.modules.get("gevent")) is not None:
        gevent.get_hub()


def start_thread(work: Callable[[], None], name: str) -> bool:
    """Start a daemon thread. False if none is to be had, as when Python is exiting."""
    if is_green():
        return start_bare_thread(work)

    def run() -> None:
        work()
        if is_green():  # `threading` was patched meanwhile, and would print a KeyError at the end of this thread
            forever = new_lock()
            forever.acquire()
            forever.acquire()

    try:
        threading.Thread(target=run, name=name, daemon=True).start()
    except RuntimeError:
        return False
    return True


def start_bare_thread(work: Callable[[], None]) -> bool:
    """The same in a single step, without `threading`, whose own steps a signal handler's exception would upset."""
    try:
        _original("_thread", "start_new_thread")(work, ())
    except RuntimeError as error:
        if "new thread" not in str(error):  # then it is the application's own, from a signal handler
            raise
        return False
    return True


class PollSelector(selectors.BaseSelector):
    """A selector on the real `poll`, for an event loop in a process that may fork or be patched.

    Unlike epoll, poll keeps nothing in the kernel that a forked child would share. eventlet deletes Python's own.
    """

    def __init__(self) -> None:
        self._poll = _original("select", "poll")()
        self._in: int = _original("select", "POLLIN")
        self._out: int = _original("select", "POLLOUT")
        self._keys: dict[Any, selectors.SelectorKey] = {}

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        descriptor = _descriptor(fileobj)
        mask = (self._in if events & selectors.EVENT_READ else 0) | (self._out if events & selectors.EVENT_WRITE else 0)
        self._poll.register(descriptor, mask)
        key = self._keys[descriptor] = selectors.SelectorKey(fileobj, descriptor, events, data)
        return key

    def unregister(self, fileobj: Any) -> selectors.SelectorKey:
        key = self._keys.pop(_descriptor(fileobj))
        self._poll.unregister(key.fd)
        return key

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = []
        for descriptor, happened in self._poll.poll(None if timeout is None else max(timeout, 0) * 1000):
            if (key := self._keys.get(descriptor)) is not None:
                # An error or a hang-up concerns both the reader and the writer.
                readable = selectors.EVENT_READ if happened & ~self._out else 0
                writable = selectors.EVENT_WRITE if happened & ~self._in else 0
                ready.append((key, (readable | writable) & key.events))
        return ready

    def get_key(self, fileobj: Any) -> selectors.SelectorKey:
        return self._keys[_descriptor(fileobj)]

    def get_map(self) -> Mapping[Any, selectors.SelectorKey]:
        return self._keys


def _descriptor(fileobj: Any) -> int:
    return fileobj if isinstance(fileobj, int) else int(fileobj.fileno())
