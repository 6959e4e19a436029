import gzip
import io
import os
import sys
import threading
import time

import pytest

from tests.inputs.support import Live, read, skips, values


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


def test_follow_reads_every_whole_line_once(save):
    path = save("", "app.log")
    with Live(path, "line", follow=True) as live:
        with path.open("ab", buffering=0) as log:
            log.write(b"one\ntw")
            live.expect(1)
            log.write(b"o\n")
            live.expect(2)
            log.truncate(0)
            log.write(b"three, which is longer than all before\n")
            live.expect(3)
            path.rename(path.with_suffix(".1"))
            path.touch()
            time.sleep(0.1)
            log.write(b"four\nhal")
            path.write_text("five\n")
        live.expect(5)
    assert values(live.chunks, "line") == ["one", "two", "three, which is longer than all before", "four", "five"]
    assert skips(live.chunks) == [(None, "half a line, cut off by rotation", 1, 3)]


def test_follow_passes_the_hole_left_by_a_writer_that_keeps_its_offset(save):
    path = save("", "app.log")
    with Live(path, "line", follow=True) as live, path.open("wb", buffering=0) as log:
        log.write(b"old line\n" * 10_000)
        live.expect(10_000)
        log.truncate(0)
        log.write(b"new\n")
        live.expect(10_001)
    assert values(live.chunks, "line")[-2:] == ["old line", "new"]


@pytest.mark.parametrize("successor", ["a,b\n3,y\n", "b,a\ny,3\n", "3,y\n"])
def test_a_rotated_table_may_repeat_change_or_omit_its_header(save, successor):
    path = save("a,b\n1,x\n2,x\n")
    with Live(path, "b", follow=True) as live:
        live.expect(2)
        path.write_text(successor)
        live.expect(3)
    assert (values(live.chunks, "b"), skips(live.chunks)) == (["x", "x", "y"], [])


def test_follow_waits_for_the_end_of_a_quoted_row(save):
    path = save('a,b\n1,x\n2,"two\n')
    with Live(path, "b", follow=True) as live, path.open("ab", buffering=0) as file:
        live.expect(1)
        file.write(b'lines"\n')
        live.expect(2)
    assert values(live.chunks, "b") == ["x", "two\nlines"]


@pytest.mark.parametrize(("renamed", "expected"), [(True, ["two", "three"]), (False, ["three"])])
def test_follow_resumes_across_a_rotation_that_it_missed(save, renamed, expected):
    path = save("one\n", "app.log")
    cursor = read(path, "line")[-1].cursor
    if renamed:
        path.write_text("one\ntwo\n")
        path.rename(path.with_suffix(".1"))
    path.write_text("three\n")
    with Live(path, "line", follow=True, cursor=cursor) as live:
        live.expect(len(expected))
    assert values(live.chunks, "line") == expected
