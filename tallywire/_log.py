"""structlog events that go to the standard `tallywire` logger, which is silent until the application configures it."""

import logging

import structlog

from ._site_log import site_log

_make_logger = structlog.make_filtering_bound_logger(logging.DEBUG)
log = structlog.wrap_logger(site_log, [structlog.processors.format_exc_info], _make_logger, dict).bind()
