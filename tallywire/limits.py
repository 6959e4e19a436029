"""Every limit of the protocols, links and actors, with its reason. docs/limits.md says what happens at each."""

KIB = 1024
MIB = 1024 * KIB

# What may be recorded.
ITEM_BYTES = 16 * KIB  # twice the longest request line that nginx and Apache accept by default
ITEM_PARTS = 16  # members of a tuple item
NAME_CHARS = 200  # names of sites, metrics and columns
LABEL_CHARS = 1024
WEIGHT = 2**53  # every whole number up to here is exact as a float
TOTAL = 2**62  # elements of one metric at one site; msgpack carries 64 bits

# What may be configured.
EPS_MIN, EPS_MAX = 1e-5, 0.5  # below the minimum, one rank summary would not fit in a frame
DELTA_MIN, DELTA_MAX = 1e-12, 0.5
SITES = 10**6
METRICS = 1000
LABELS = 4000  # the list of admitted labels must fit in a frame
PANES = 10_000

# Frames.
FRAME_BYTES = 16 * MIB
FRAME_TARGET = 256 * KIB  # reports are packed into frames of about this size
HELLO_BYTES = 8 * KIB  # all that a peer may send before it is authenticated
QUERY_BYTES = 64 * KIB
NESTING = 8  # our deepest frame has five levels
WINDOW_BYTES = 4 * MIB  # a site stops sending when this much is unacknowledged
UNACKNOWLEDGED_BYTES = WINDOW_BYTES + FRAME_BYTES + MIB  # so only a peer that ignores the window gets here

# Connections.
CONNECTIONS = 20_000
GREETING_CONNECTIONS = 512  # connected but not yet through the hello; the oldest makes way
HELLO_SECONDS = 5.0
CONNECT_SECONDS = 5.0
SEND_SECONDS = 30.0  # for one answer to a query client
CLOSE_SECONDS = 10.0  # how long a leaving site waits for an acknowledgement
INTERRUPT_SECONDS = 2.0  # the same, after a signal or a cancellation
SITE_SECONDS = 15.0  # how long `tallywire site` waits for an absent coordinator, by default
BACKOFF_SECONDS = (0.05, 5.0)  # first and longest pause between attempts to connect
KEEPALIVE = (30, 10, 3)  # idle seconds, probe interval, probes: a dead host is noticed in a minute
DEPARTED_SITES = 2048  # incarnations that may come back and continue

# A site's memory.
BUFFER_ELEMENTS = 65_536  # single observations that one recorder gathers into a batch
EARLY_ELEMENTS = 1_000_000  # observations kept for one metric before the first contact
QUEUE_BYTES = 32 * MIB  # batches that wait for the coordinator's newest step
OFFLINE_QUEUE_BYTES = 4 * MIB  # the same while disconnected
OUTBOX_BYTES = 64 * MIB  # unacknowledged reports; past it, new elements are dropped and counted
PIECE_BYTES = 2 * MIB  # of a batch handed to a protocol, so that even forwarding it fits in a frame

# Time.
SKEW_SECONDS = 300.0  # an event dated further ahead is refused, or it would expire every pane

# Actors.
MAILBOX = 1024
ASK_SECONDS = 30.0

# Stored state.
JOURNAL_BYTES = 1 * MIB  # the journal is folded into the snapshot once it outgrows both this and the snapshot
