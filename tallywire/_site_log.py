"""The log of the code that an application embeds: one line for each event, to the standard `tallywire` logger.

`site_log` is silent until the application configures logging. `user_log` is for what someone must see, such as lost
elements: without any handler it goes to standard error. Neither ever raises.

All other code logs through structlog, which ends up here too (_log.py). A site leaves that out, because structlog
imports rich, which would add a fifth to the start of every worker, and a recording call may import nothing.
"""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partialmethod

_stdlib = logging.getLogger("tallywire")
_held: ContextVar[list[tuple[int, str, dict[str, bool]]] | None] = ContextVar("held lines", default=None)


class _LastResort(logging.NullHandler):
    """A `NullHandler` that lets through the records that a user must see, unless the application has a handler."""

    def handle(self, record: logging.LogRecord) -> bool:
        if getattr(record, "for_user", False) and logging.lastResort is not None and not _has_handler():
            logging.lastResort.handle(logging.makeLogRecord(vars(record) | {"msg": f"tallywire: {record.msg}"}))
        return True


def _has_handler() -> bool:
    handlers = _stdlib.handlers + (logging.root.handlers if _stdlib.propagate else [])
    return any(type(handler) is not _LastResort for handler in handlers)


def _emit(level: int, line: str, extra: dict[str, bool]) -> None:
    with contextlib.suppress(Exception):  # an application's faulty handler must not end the thread that logs
        _stdlib.log(level, line, extra=extra)


@contextlib.contextmanager
def holding_back() -> Iterator[None]:
    """Log this thread's lines after the block. Someone who waits for the block may be inside a log handler."""
    held: list[tuple[int, str, dict[str, bool]]] = []
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
        for record in held:
            _emit(*record)


class LineLog:
    """A log that takes an event and its fields, as structlog does."""

    def __init__(self, *, for_user: bool) -> None:
        self._extra = {"for_user": for_user}

    def _write(self, level: int, /, event: str, exception: str | None = None, **fields: object) -> None:
        """Values are shown with repr(), so a peer's text cannot forge a line or send an escape code."""
        if _stdlib.isEnabledFor(level):
            line = " ".join([event, *(f"{key}={value!r}" for key, value in fields.items())])
            record = level, line if exception is None else f"{line}\n{exception}", self._extra
            if (held := _held.get()) is None:
                _emit(*record)
            else:
                held.append(record)

    debug = partialmethod(_write, logging.DEBUG)
    info = partialmethod(_write, logging.INFO)
    warning = partialmethod(_write, logging.WARNING)
    error = partialmethod(_write, logging.ERROR)


_stdlib.addHandler(_LastResort())
site_log = LineLog(for_user=False)
user_log = LineLog(for_user=True)
