"""structlog events that go to the standard `tallywire` logger, so a library user hears nothing unless they ask."""

import logging

import structlog

_stdlib = logging.getLogger("tallywire")
_stdlib.addHandler(logging.NullHandler())

log: structlog.stdlib.BoundLogger = structlog.wrap_logger(
    _stdlib,
    wrapper_class=structlog.stdlib.BoundLogger,
    processors=[
        structlog.stdlib.filter_by_level,
        # Values are shown with repr(), so a peer's text cannot forge a line or send an escape code.
        structlog.dev.ConsoleRenderer(colors=False, pad_event_to=0, repr_native_str=True, sort_keys=False),
    ],
    cache_logger_on_first_use=True,
)
