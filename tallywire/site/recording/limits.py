"""The limits of recording, with their reasons. docs/applications.md says what happens at each."""

from ...limits import BUFFER_ELEMENTS

# What waits to be collected is measured as load, in the cost of one small element.
CROWDED_LOAD = BUFFER_ELEMENTS  # the caller waits a moment while it is collected, still in the processor's cache
FULL_LOAD = 64 * CROWDED_LOAD  # a caller that has got this far ahead waits until there is room
BATCH_LOAD = 32  # each label's batch costs about as much as this many elements
LOAD_BYTES = 64  # and a batch or a long item counts as one element for every so many bytes
EVENTS_AS_ONE = 4  # the events of a count take less memory, and no work
LARGEST_GRANT = 4096  # elements that a tray takes before its load is looked at again

MOMENT_SECONDS = 0.01  # two of the interpreter's turns between threads
STALL_SECONDS = 5.0  # a collector that is silent for this long is stuck, and no longer waited for
PUNCTUAL_SECONDS = 1.0  # how late a client's thread may be before elements could land in the pane before theirs

SHORT_TEXT = 1024  # longer items take the slow path, which minds their memory
CACHED_LABELS = 8192  # trays of one recorder, and also its handles: twice the largest `max_labels`
FORMER_DEFINITIONS = 16  # of one name, whose calls are still taken
REMEMBERED_NAMES = 4096  # of metrics that the coordinator has had
LONGEST_LINGER = 60.0  # seconds; a longer one would hold elements past the end of an ordinary pane
