"""The limits on a metric's options, each with its reason. docs/reference.md lists them."""

LABEL_NAMES = 16  # in one `by`; with more, the list of admitted labels might not fit in a frame
DESCRIPTION_CHARS = 1000  # every site and query client is told the description of every metric
SHORTEST_PANE, LONGEST_WINDOW = 0.01, 1e10  # seconds; within these, a pane's number fits in 64 bits
