"""Turn files, pipes and StatsD datagrams into columns of values.

Bytes pass through four layers, each blind to the next: `source` (file, pipe, compression), `feed` (encoding, whole
lines), `formats` (rows and fields) and `convert` (text, numbers, times). `reader` drives them, and `chunker` holds rows
back while a column's reading is in doubt. All of it is synchronous.
"""

from tallywire.inputs.model import Chunk, Column, Skip, Text, merge_skips
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.read_log import ReadLog
from tallywire.inputs.reader import name_of, read_chunks
from tallywire.inputs.statsd import Sample, parse_statsd

__all__ = [
    "Chunk",
    "Column",
    "ReadLog",
    "ReadOptions",
    "Sample",
    "Skip",
    "Text",
    "merge_skips",
    "name_of",
    "parse_statsd",
    "read_chunks",
]
