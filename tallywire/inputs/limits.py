"""Every limit of the input layer, with its reason."""

# The longest item that a site accepts; anything longer would be refused further on.
MAX_TEXT_BYTES = 16_384

# Past this, a float64 no longer holds every whole number.
MAX_WEIGHT = 2**53

# A line, or a quoted row over several lines, is held whole, so this bounds memory.
MAX_ROW_BYTES = 4 << 20

# Enough to tell a file's format, and small enough that the first answers come at once.
FIRST_BLOCK_BYTES = 64 << 10

# Large enough to hide what each block costs at every site that shares it. Memory grows with it.
MAX_BLOCK_BYTES = 4 << 20

# JSON repeats its keys in every row, so a block needs twice the bytes for as many rows.
MAX_JSON_BLOCK_BYTES = 2 * MAX_BLOCK_BYTES

# Python parses this much in a few tens of milliseconds, so a request to stop is seen in time.
SLOW_BLOCK_BYTES = 128 << 10

# Each distinct value of a block costs a Python call. Blocks stop growing here, for the same reason.
BLOCK_DISTINCT_VALUES = 50_000

# Rows of a Parquet file that are converted together. With wide rows this is a few times MAX_BLOCK_BYTES.
PARQUET_BATCH_ROWS = 32_768

# This many values that can be read only one way are no accident, and settle how a column is read.
MANY_VALUES = 10

# Values that disagree with their column are strays while there is one, or at most this share of the others.
STRAY_SHARE = 0.1

# Rows that wait for evidence are held in memory up to this size, and beyond it in a temporary file.
BACKLOG_BYTES = 8 << 20

# How long rows of a live input may wait for evidence, before the user is asked for a flag instead.
EVIDENCE_WAIT_SECONDS = 5.0

# The most lines of totals and notes below a table. Each block's last ones are looked at twice.
FOOTER_ROWS = 20

# How far to look for a JSON key before calling it unknown. Optional keys can be rare.
KEY_SEARCH_BYTES = 1 << 20

# Rows that vote on the format, the delimiter and the header. Titles and export notes are far shorter.
SAMPLE_ROWS = 200

# Bytes hashed at the start of a file and before a cursor, to notice that the file is another one.
FINGERPRINT_BYTES = 1024

# One read from a pipe or a compressed file: a pipe's capacity.
READ_BYTES = 64 << 10

# The longest wait between looks at a quiet input and at the request to stop.
POLL_SECONDS = 0.05

# A pipe whose writer is merely catching up refills within this; waiting for it keeps blocks large.
LINGER_SECONDS = 0.002

# How long a live input that began with something else may take to show the wanted columns.
HEADER_WAIT_SECONDS = 1.0

# A renamed file must be quiet this long before we leave it: its writers reopen one by one.
ROTATION_QUIET_SECONDS = 0.5

# What a message quotes of a file, so that it stays one readable line.
LISTED_COLUMNS = 60
QUOTED_CHARACTERS = 60

# One StatsD sample stands for 1/rate events, and that weight must stay within MAX_WEIGHT.
MIN_SAMPLE_RATE = 1 / MAX_WEIGHT

# JSON keys come again on every line, so their loose forms are kept, but never in quantity.
REMEMBERED_NAMES = 1024
REMEMBERED_NAME_LENGTH = 256
