"""Small inputs, and ways to read one into plain lists that a test can compare."""

import math
import queue
import threading
import time

from tallywire.inputs import Column, ReadOptions, Text, merge_skips, read_chunks

CLEAN_TABLE = "city,code,ms\nZürich,007,1.5\nNA,2,20\nNone,3,1234.25\n"
JSON_LINES = r"""{"req": {"path": "/a", "ms": 1.50}, "tags": ["x"], "k.dot": true, "id": 12345678901234567890}

{"req": {"Path": "/b", "ms": "2"}, "id": null}
{"req": {"path": "\udcff", "ms": NaN}, "id": {"deep": 1}}
{"cut":
[1]
"""


def columns(*specs):
    """Columns from "name" or "name:kind"."""
    return [Column(name, kind or "text") for name, _, kind in (spec.partition(":") for spec in specs)]


def values(chunks, spec):
    """One column over all chunks, with None for what is unusable."""
    (column,) = columns(spec)
    found = []
    for chunk in chunks:
        data = chunk.data[column]
        if isinstance(data, Text):
            part = [data.values[code] if code >= 0 else None for code in data.codes.tolist()]
        else:
            part = [None if math.isnan(value) else value for value in data.tolist()]
        assert len(part) == chunk.rows
        found += part
    return found


def skips(chunks):
    """(column, reason, rows, first line) of everything that was left out."""
    return [tuple(skip[1:]) for skip in merge_skips(skip for chunk in chunks for skip in chunk.skipped)]


def notes(chunks):
    """All that was assumed, as one text."""
    return "\n".join(note.partition(": ")[2] for chunk in chunks for note in chunk.notes)


def read(path, *specs, cursor=None, **options):
    return list(read_chunks(str(path), columns(*specs), ReadOptions(**options), cursor=cursor))


def read_columns(path, *specs, **options):
    chunks = read(path, *specs, **options)
    return {spec: values(chunks, spec) for spec in specs}


def assert_columns(path, expected, **options):
    assert read_columns(path, *expected, **options) == expected


def count_rows(chunks):
    return sum(chunk.rows for chunk in chunks)


def table(cells, gap=",", beside="r"):
    return f"id{gap}v\n" + "".join(f'"{beside}"{gap}"{cell}"\n' for cell in cells)


def thousandths(count):
    return [f"{1 + n % 900}.{n % 1000:03}" for n in range(count)]


class Live:
    """A reader in a thread of its own. Leaving the block stops it."""

    def __init__(self, path, *specs, **arguments):
        self.chunks = []
        self._stop = threading.Event()
        self._queue = queue.Queue()
        self._thread = threading.Thread(target=self._run, args=(str(path), columns(*specs), arguments))

    def _run(self, path, wanted, arguments):
        try:
            for chunk in read_chunks(path, wanted, stop=self._stop, **arguments):
                self._queue.put(chunk)
        except Exception as error:
            self._queue.put(error)

    def expect(self, rows):
        """Wait until this many rows have come in all."""
        while sum(chunk.rows for chunk in self.chunks) < rows:
            if isinstance(item := self._queue.get(timeout=10), Exception):
                raise item
            self.chunks.append(item)

    def stop(self):
        """Stop the reader, and return the seconds that it took."""
        start = time.perf_counter()
        self._stop.set()
        self._thread.join()
        return time.perf_counter() - start

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.stop()
