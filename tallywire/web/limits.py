"""The limits of the HTTP server, each with its reason. docs/outputs.md says what happens at each."""

CONNECTIONS = 128  # dozens of browsers and scrapers, and few beside the descriptors that sites need
REQUEST_SECONDS = 30.0  # for a client to send its next request, and again to read the answer
ANSWER_SECONDS = 120.0  # for us to work one out; the largest takes seconds, but shares the time with all others
REQUEST_BYTES = 64 * 1024  # of a request's line and headers: room for the longest item, spelt with escapes
ACCEPT_PAUSE_SECONDS = 0.1  # after a failed accept, as when descriptors have run out

# Answers are computed in the coordinator's own event loop, so one request must not ask for too much.
TOP = 1000
QUANTILES = 101

PIECE_CHARS = 64 * 1024  # compressed or sent in one go, in about a millisecond
PIECE_LINES = 500  # of /metrics, which is about as much
COMPRESSED_CHARS = 500  # a shorter answer fits in one packet anyway

SERIES = 500_000  # that one scrape could have: about 50 MB of text, and more than Prometheus takes in its 10 seconds
SERIES_TEXT_CHARS = 256  # of an item or label in /metrics, where it is repeated on every line

PAGE_METRICS = 40  # drawn at once; the others are links
PAGE_LABELS = 200  # the largest of one metric, which is twice the default of max_labels
PAGE_ROWS = 8  # of a table, until the reader asks for all
PAGE_PANES = 100  # the newest, in the menu of periods; an older one can be named in the URL
PAGE_SITES = 200  # disconnected ones first

HISTORY_SECONDS = 15 * 60
SAMPLE_SECONDS = 2.0  # so a line has 450 samples, about one for each pixel of a chart
SAMPLING_SHARE = 0.02  # of the coordinator's time; costly metrics are sampled less often
HISTORY_GAP_SECONDS = 120.0  # samples that are further apart are not joined
HISTORY_LINES = 4 * PAGE_METRICS  # one for each metric, and the rest for parts that someone is looking at
