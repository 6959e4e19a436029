"""Turn files, pipes and StatsD datagrams into columns of values.

Bytes pass through four layers, each blind to the next: `source` (file, pipe, gzip), `feed` (encoding, whole lines),
`formats` (rows and fields) and `convert` (text, numbers, times). `reader` drives them. All of it is synchronous.
"""

from tallywire.inputs.model import Chunk, Column, Skip, Text, merge_skips
from tallywire.inputs.options import ReadOptions
from tallywire.inputs.reader import read_chunks
from tallywire.inputs.statsd import Sample, parse_statsd

__all__ = ["Chunk", "Column", "ReadOptions", "Sample", "Skip", "Text", "merge_skips", "parse_statsd", "read_chunks"]
