"""The limits of recording, with their reasons. docs/applications.md says what happens at each."""

from ...limits import BUFFER_ELEMENTS

# What waits to be collected is measured as load, in the cost of one small element.
CROWDED_LOAD = BUFFER_ELEMENTS  # it is collected without lingering, while it is still in the processor's cache
WAITING_LOAD = 4 * CROWDED_LOAD  # a thread that outruns the client's own waits a moment for it
FULL_LOAD = 64 * CROWDED_LOAD  # that thread waits until there is room
BATCH_LOAD = 32  # each label's batch costs about as much as this many elements
LOAD_BYTES = 64  # and a long item counts as one more element for every so many bytes
LARGEST_GRANT = 4096  # elements that a tray takes before its load is looked at again

MOMENT_SECONDS = 0.01  # two of the interpreter's turns between threads
STALL_SECONDS = 5.0  # a collector that is silent for this long is stuck, and no longer waited for
PUNCTUAL_SECONDS = 1.0  # how late a client's thread may be before elements could land in the pane before theirs

SHORT_TEXT = 1024  # longer items take the slow path, which minds their memory
CACHED_LABELS = 8192  # trays of one recorder, and also its handles: twice the largest `max_labels`
FORMER_DEFINITIONS = 16  # of one name, whose calls are still taken
REMEMBERED_NAMES = 4096  # of metrics that the coordinator has had
LONGEST_LINGER = 60.0  # seconds; a longer one would hold elements past the end of an ordinary pane
