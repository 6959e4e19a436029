"""The limits of a site that takes StatsD, each with its reason. docs/statsd.md says what happens at each."""

from ...limits import KIB, MIB

# A Unix datagram can be as large as its sender's buffer, which is 208 KiB on Linux. UDP stops at 64 KiB.
DATAGRAM_BYTES = 256 * KIB

# Asked of the kernel, to hold a burst while this process waits for a processor. It may grant less.
KERNEL_BUFFER_BYTES = 8 * MIB

# Below this, a pause of a few tens of milliseconds loses datagrams at an ordinary rate, so the site warns.
SMALL_KERNEL_BUFFER_BYTES = 1 * MIB

# Datagrams that are received but not yet recorded: in a burst, or before the first contact.
BACKLOG_BYTES = 32 * MIB
BACKLOG_BYTES_EACH = 64  # what Python takes for one, besides its content

# Receiving is ten times as fast as recording, so a burst is moved out of the kernel first.
RECEIVED_AT_ONCE = 8192
RECORDED_BYTES_AT_ONCE = 32 * KIB  # a few milliseconds of work, between two turns of the event loop

# Metrics that --auto declares by default. Names with an id in them would otherwise fill the coordinator.
AUTO_METRICS = 200

# Sample names whose metrics are remembered. Past it they are looked up again.
REMEMBERED_ROUTES = 10_000

# Untracked names that are counted one by one, and how many of them the log and the closing summary show.
UNTRACKED_NAMES = 500
LOGGED_NAMES = 50
