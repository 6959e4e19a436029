"""The limits of a `Client` and the middleware, with their reasons."""

PROMPT_SECONDS = 0.02  # the linger of metrics without a sliding window: fifty wake-ups a second at most
FIRST_ANSWER_SECONDS = 0.25  # for which the constructor waits, so that a wrong token shows at the start
NAME_SECONDS = 1.0  # a predecessor's connection may take this long to be seen as closed
PATIENCE_SECONDS = 3.0  # without an acknowledgement, after which `flush` and `close` give up

PAUSE_SECONDS = 1.0  # for which a fork waits for the thread to finish what it is doing
JOIN_SECONDS = 5.0  # the same when it is stopped for good
STUCK_SECONDS = 30.0  # without a sign of life from the thread, after which nobody waits for it
GREEN_POLL_SECONDS = 0.002  # between two looks of a greenlet that waits for the thread

ROUTE_LABELS = 1000  # pairs of a route and a status that the middleware keeps apart: a large API, each with a few
ENDPOINTS = 10_000  # whose templates it remembers
PATH_CHARS = 500  # of a path that it counts; scanners send far longer ones, and nobody reads those
