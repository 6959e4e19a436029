"""Turn files, pipes and StatsD datagrams into columns of values. All of it is synchronous.

A file's bytes pass through four layers, each blind to the next:

    source     a file or a pipe, decompressed     `rotation` moves from each file of a log to the next
    feed       blocks of whole lines, in UTF-8
    formats    rows, split into fields
    convert    chunks of text, numbers and times  by the readers in `columns`, `numbers` and `times`

`reader` drives them, and `parquet` stands in for the first three. `model` has what goes in and what comes out.
"""

from .model import Chunk, Column, ReadOptions, Skip, Text, merge_skips
from .read_log import ReadLog
from .reader import name_of, read_chunks
from .statsd import Sample, parse_statsd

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
