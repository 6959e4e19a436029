"""The limits of answers, each with its reason. docs/reference.md says what happens at each."""

# A coordinator answers in the loop that also takes reports, so a request from outside must not ask for too much.
LISTED_ITEMS = 10_000  # in one list, which is encoded without a pause
REPORT_ANSWERS = 250_000  # estimates in one report; as many still fit in a frame
QUANTILES = 1001  # of one report
SLICE_SECONDS = 0.003  # for which all long answers together may keep the loop before it gets a turn

# A part of a metric that has more than any of these takes over a few milliseconds, and is added up in a thread.
STREAMS_AT_ONCE = 200  # pairs of a label and a pane
REPLICAS_AT_ONCE = 50  # sliding windows, of one label at one site
ITEMS_AT_ONCE = 2000
VALUES_AT_ONCE = 20_000

SITES_SIDE_BY_SIDE = 200  # in one metric's report; more would not be read
CACHED_PARTS = 256  # for each metric, until it next changes
CACHED_LISTS = 8  # of items, for each of those
