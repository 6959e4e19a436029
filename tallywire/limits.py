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
PLANNED_SITES = 8  # if the operator names no number; only the random methods plan
METRICS = 1000
LABELS = 4000  # the list of admitted labels must fit in a frame
PANES = 10_000
VARIANTS = 64  # definitions of one name that are kept side by side; a query adds up all of them
DECLARATIONS = 2 * METRICS  # of one site, so that it may also hold a changed definition of each metric

# Frames.
FRAME_BYTES = 16 * MIB
FRAME_TARGET = 256 * KIB  # reports are packed into frames of about this size
HELLO_BYTES = 8 * KIB  # all that a peer may send before it is authenticated
QUERY_BYTES = 64 * KIB
NESTING = 8  # our deepest frame has five levels
WINDOW_BYTES = 4 * MIB  # a site stops sending when this much is unacknowledged
UNACKNOWLEDGED_BYTES = WINDOW_BYTES + FRAME_BYTES + MIB  # so only a peer that ignores the window gets here

# Connections.
DEFAULT_URL = "tcp://127.0.0.1:7400"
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

# Sites that come and go.
DEPARTED_SITES = 2048  # incarnations that may come back and continue
RETIRED_SITES = 256  # those that have left for good and are still listed, and still answer to site(name)
LISTED_ABSENT = 20  # names of disconnected sites in one answer
LISTED_DEPARTED = 100  # sites that are not connected, in one report
IDLE_SECONDS = 86_400.0  # a declared metric goes once it has been empty and unused for this long
SWEEP_SECONDS = 10.0  # between two looks for what can go; only an arriving frame causes one
PROBLEMS = 1000  # pairs of a name and a cause that are counted apart
CAUSE_CHARS = 300

# A site's memory.
BUFFER_ELEMENTS = 65_536  # single observations that one recorder gathers into a batch
EARLY_ELEMENTS = 1_000_000  # observations kept for one metric before the first contact
QUEUE_BYTES = 32 * MIB  # batches that wait for the coordinator's newest step
QUEUED_LABELS = 1000  # beyond those that can be admitted, which wait apart to hear whether they are
OFFLINE_QUEUE_BYTES = 4 * MIB  # the same while disconnected
OUTBOX_BYTES = 64 * MIB  # unacknowledged reports; past it, new elements are dropped and counted
UNBOUND_QUEUE_BYTES = 32 * MIB  # batches of declared metrics that wait for the coordinator's first answer
LAZY_BYTES = 64 * KIB  # reports of sliding windows that may go unacknowledged
LINGER_SECONDS = 0.25  # in which the elements of sliding windows gather, so a site sends four frames a second at most
PIECE_BYTES = 2 * MIB  # of a batch handed to a protocol, so that even forwarding it fits in a frame

# Time.
SKEW_SECONDS = 300.0  # an event dated further ahead is refused, or it would expire every pane
LATEST_SECONDS = 1e15  # no time is later, so that a pane's number fits in 64 bits
CLOCK_NOISE_SECONDS = 1.0  # a smaller difference between two clocks may be just the network's delay
CLOCK_CHECK_SECONDS = 60.0  # a frame carries the site's time if none has for this long
SLEW = 0.005  # the share by which arrival time may run fast or slow, to catch up with a stepped wall clock

# Actors.
MAILBOX = 1024
ASK_SECONDS = 30.0

# Stored state.
JOURNAL_BYTES = 1 * MIB  # the journal is folded into the snapshot once it outgrows both this and the snapshot
