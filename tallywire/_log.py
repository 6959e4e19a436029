"""structlog events that go to the standard `tallywire` logger.

`log` is silent until the application configures logging. `user_log` is for what someone must see,
such as lost elements: without any handler it goes to standard error. Neither ever raises.
"""

import contextlib
import logging

import structlog

_stdlib = logging.getLogger("tallywire")


class _LastResort(logging.NullHandler):
    """A `NullHandler` that lets through the records that a user must see, unless the application has a handler."""

    def handle(self, record: logging.LogRecord) -> bool:
        if getattr(record, "for_user", False) and logging.lastResort is not None and not _has_handler():
            logging.lastResort.handle(logging.makeLogRecord(vars(record) | {"msg": f"tallywire: {record.msg}"}))
        return True


def _has_handler() -> bool:
    handlers = _stdlib.handlers + (logging.root.handlers if _stdlib.propagate else [])
    return any(type(handler) is not _LastResort for handler in handlers)


class _Shielded(logging.LoggerAdapter[logging.Logger]):
    """A logger that never raises, so that an application's faulty handler cannot end the thread that logs."""

    def log(self, level: int, msg: object, *args: object, **options: object) -> None:
        with contextlib.suppress(Exception):
            self.logger.log(level, msg, *args, extra=self.extra)


def _logger(*, for_user: bool) -> structlog.stdlib.BoundLogger:
    processors: list[structlog.typing.Processor] = [_if_enabled, structlog.processors.format_exc_info, _render]
    return structlog.stdlib.BoundLogger(_Shielded(_stdlib, {"for_user": for_user}), processors, {})


def _render(_: object, __: str, event: structlog.typing.EventDict) -> str:
    """Values are shown with repr(), so a peer's text cannot forge a line or send an escape code."""
    traceback = event.pop("exception", None)
    line = " ".join([str(event.pop("event")), *(f"{key}={value!r}" for key, value in event.items())])
    return line if traceback is None else f"{line}\n{traceback}"


def _if_enabled(_: object, method: str, event: structlog.typing.EventDict) -> structlog.typing.EventDict:
    return structlog.stdlib.filter_by_level(_stdlib, method, event)


_stdlib.addHandler(_LastResort())
log = _logger(for_user=False)
user_log = _logger(for_user=True)
