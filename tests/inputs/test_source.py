"""Pipes, standard input and compressed files."""

import bz2
import gzip
import io
import lzma
import os
import sys
import threading
import time

import pytest

from tallywire.errors import InputError
from tests.inputs.support import Live, assert_columns, read, values

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


@pytest.fixture
def stdin(monkeypatch):
    """The writing end of standard input."""
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "wb", buffering=0) as sink:
        monkeypatch.setattr(sys, "stdin", source)
        yield sink


def test_a_slow_pipe_yields_rows_as_they_come(stdin, monkeypatch):
    monkeypatch.setattr("tallywire.inputs.reader.HEADER_WAIT_SECONDS", 60)
    with Live("-", "b") as live:
        stdin.write(b"A title\n")
        time.sleep(0.1)
        stdin.write(b"a,b\n1,x\n2,")
        live.expect(1)
        stdin.write(b"y\n")
        live.expect(2)
    assert values(live.chunks, "b") == ["x", "y"]


def test_a_steady_trickle_does_not_wait_for_a_full_block(stdin):
    done = threading.Event()

    def trickle():
        while not done.wait(0.0005):
            stdin.write(b"x\n")

    writer = threading.Thread(target=trickle)
    with Live("-", "line") as live:
        writer.start()
        try:
            live.expect(1)
        finally:
            done.set()
            writer.join()
    assert live.chunks[0].rows < 2000


@pytest.mark.parametrize("content", [gzip.compress(b"a,b\n1,x\n"), "a,b\r\n1,x\r\n".encode("utf-16")], ids=["gz", "16"])
def test_a_pipe_may_deliver_byte_by_byte(stdin, content):
    with Live("-", "b") as live:
        for byte in content:
            stdin.write(bytes([byte]))
            time.sleep(0.004)
        live.expect(1)
    assert values(live.chunks, "b") == ["x"]


def test_standard_input_without_a_descriptor(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a,b\n1,\n")))
    (chunk,) = read("-", "b")
    assert chunk.skipped == [("standard input", "b", "missing value", 1, 2)]


def test_a_named_pipe_with_no_writer_can_be_stopped(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    with Live(tmp_path / "fifo", "line") as live:
        time.sleep(0.1)
        live.stop()
    assert live.chunks == []


REST = '[13/Mar/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "UA"'
COMPRESSORS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd.compress}


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compressed_logs_whole_joined_resumed_and_damaged(save, name):
    compress = COMPRESSORS[name]
    lines = "".join(f"192.0.2.1 - user{number} {REST}\n" for number in range(3000)).encode()
    users = [f"user{number}" for number in range(3000)]
    stored = compress(lines[:100_001]) + compress(b"") + compress(lines[100_001:])
    chunks = read(save(stored, "a"), "user")
    assert values(chunks, "user") == users
    assert_columns(save(stored, "a"), {"user": users[chunks[0].rows :]}, cursor=chunks[0].cursor)
    with pytest.raises(InputError, match=f"the {name} data is cut short"):
        read(save(stored[:-9], "a"), "user")
    with pytest.raises(InputError, match=f"the {name} data is damaged"):
        read(save(stored + b"this is not compressed", "a"), "user")


def test_text_that_begins_like_bzip2(save):
    assert_columns(save("BZh91\nBZ\n", "a"), {"line": ["BZh91", "BZ"]})
