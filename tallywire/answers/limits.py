"""The limits of answers, each with its reason. docs/reference.md says what happens at each."""

# A coordinator answers in the loop that also takes reports, so a request from outside must not ask for too much.
LISTED_ITEMS = 5000  # in one list, which is worked out without a pause
REPORT_ANSWERS = 250_000  # estimates in one report; as many still fit in a frame
QUANTILES = 1001  # of one report
SLICE_SECONDS = 0.003  # for which all long answers together may keep the loop before it gets a turn
STREAMS_AT_ONCE = 200  # a metric that may have more is read label by label, with pauses

SITES_SIDE_BY_SIDE = 200  # in one metric's report; more would not be read
CACHED_PARTS = 256  # for each metric, until it next changes
