"""The limits of the HTTP server, each with its reason. docs/outputs.md says what happens at each."""

CONNECTIONS = 128  # dozens of browsers and scrapers, and few beside the descriptors that sites need
REQUEST_SECONDS = 30.0  # from connecting, or from the last answer, to the end of the next
ACCEPT_PAUSE_SECONDS = 0.1  # after a failed accept, as when descriptors have run out
REQUEST_BYTES = 64 * 1024  # of a request's line and headers: room for the longest item, spelt with escapes

# Answers are computed in the coordinator's own event loop, so one request must not ask for too much.
TOP = 1000
QUANTILES = 101

SERIES_TEXT_CHARS = 256  # of an item or label in /metrics, where it is repeated on every line

PAGE_LABELS = 200  # the largest of one metric
PAGE_SITES = 200  # disconnected ones first
