"""A log is rotated while it is followed, while its reader is away, or too quickly for it to see."""

import bz2
import gzip
import lzma
import os
import shutil
import threading
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallywire.errors import InputError
from tallywire.inputs import read_chunks
from tests.inputs.support import Live, columns, read, skips, values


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


COMPRESSORS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


class Log:
    """A log of numbered lines, and the ways in which it is rotated. Its clock gives each change a later time."""

    def __init__(self, directory):
        self.path = directory / "app.log"
        self.written = []
        self._clock = 1_700_000_000
        self.path.touch()
        self._touch(self.path)

    def _touch(self, path):
        self._clock += 10
        os.utime(path, (self._clock, self._clock))

    def write(self, count):
        lines = [f"line {len(self.written) + number:06}" for number in range(count)]
        self.written += lines
        with self.path.open("a") as file:
            file.writelines(f"{line}\n" for line in lines)
        self._touch(self.path)

    def rotate(self, name=None, *, copy=False):
        """To `name`, or else to the number 1 after the others have moved up."""
        if name is None:
            numbered = {int(path.name.split(".")[2]): path for path in self.path.parent.glob("app.log.*")}
            for number, path in sorted(numbered.items(), reverse=True):
                path.rename(path.with_name(path.name.replace(f".{number}", f".{number + 1}")))
        rotated = self.path.with_name(name or "app.log.1")
        if copy:
            shutil.copy(self.path, rotated)
            self._touch(rotated)
        else:
            self.path.rename(rotated)
        self.path.write_text("")
        self._touch(self.path)
        return rotated

    def compress(self, path, suffix=".gz", *, keep_time=True):
        packed = path.with_name(path.name + suffix)
        packed.write_bytes(COMPRESSORS[suffix](path.read_bytes()))
        if keep_time:
            shutil.copystat(path, packed)
        else:
            self._touch(packed)
        path.unlink()
        return packed


class Follower:
    """A follower that moves only when it is asked to, so that a test decides what happens between two reads."""

    def __init__(self, path, cursor=None, column="line"):
        self.chunks = []
        self._column = column
        self._stop = threading.Event()
        self._chunks = read_chunks(str(path), columns(column), cursor=cursor, follow=True, stop=self._stop)

    def read(self, rows):
        """All the lines so far, once there are this many."""
        giving_up = threading.Timer(60, self._stop.set)
        giving_up.start()
        try:
            while sum(chunk.rows for chunk in self.chunks) < rows and (chunk := next(self._chunks, None)):
                self.chunks.append(chunk)
        finally:
            giving_up.cancel()
        return values(self.chunks, self._column)

    @property
    def gaps(self):
        return [gap for chunk in self.chunks for gap in chunk.gaps]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._chunks.close()


@pytest.fixture(autouse=True)
def no_waiting_for_writers(monkeypatch):
    monkeypatch.setattr("tallywire.inputs.source.ROTATION_QUIET_SECONDS", 0)


@pytest.fixture
def log(tmp_path):
    return Log(tmp_path)


def cursor_after(log, count):
    log.write(count)
    return read(log.path, "line")[-1].cursor


def assert_resumes(log, cursor, done):
    with Follower(log.path, cursor) as follower:
        assert follower.read(len(log.written) - done) == log.written[done:]
        log.write(1)
        assert follower.read(len(log.written) - done) == log.written[done:]
        assert follower.gaps == []


@pytest.mark.parametrize("copy", [False, True], ids=["renamed", "copied"])
@pytest.mark.parametrize("suffix", [None, *COMPRESSORS])
@pytest.mark.parametrize(
    "names",
    [[None] * 12, [f"app.log-2024013{day}" for day in range(4)], [f"app-2024-01-0{day}.log" for day in range(1, 5)]],
    ids=["numbered", "dated", "dated-inside"],
)
def test_rows_are_found_after_several_rotations(log, names, suffix, copy):
    for other in ("app-2.log", "apple.log.1", "app.bak"):
        log.path.with_name(other).write_text("of another log\n")
    cursor = None
    for turn, name in enumerate(names):
        if turn == 1:
            cursor = cursor_after(log, 200)
        log.write(100)
        rotated = log.rotate(name, copy=copy)
        if suffix:
            log.compress(rotated, suffix)
    assert_resumes(log, cursor, 300)


def test_numbers_that_count_upward(log):
    log.write(5)
    log.rotate("app.log.1")
    cursor = cursor_after(log, 5)
    for number in (2, 3):
        log.write(5)
        log.rotate(f"app.log.{number}")
    assert_resumes(log, cursor, 10)


def test_a_cursor_of_the_first_release_finds_its_file(log):
    cursor = {
        "version": 1,
        "position": {
            "offset": 24,
            "line": 3,
            "inside": None,
            "spelling": ["utf-8", "\n"],
            "fingerprint": "c8294cd3a38efc85aeb46be8662e35ed",
            "inode": 12345,
        },
        "layout": {"format": "lines", "names": [], "delimiter": None, "width": 0},
        "opened": True,
        "learnt": {},
    }
    for _ in range(2):
        log.write(5)
        log.compress(log.rotate())
    assert_resumes(log, cursor, 2)


def test_a_run_that_does_not_follow_catches_up_too(log):
    cursor = cursor_after(log, 3)
    for _ in range(2):
        log.write(3)
        log.compress(log.rotate())
    chunks = read(log.path, "line", cursor=cursor)
    log.write(3)
    chunks += read(log.path, "line", cursor=chunks[-1].cursor)
    assert values(chunks, "line") == log.written[3:]
    for rotated in log.path.parent.glob("*.gz"):
        rotated.unlink()
    with pytest.raises(InputError, match="replaced or truncated"):
        read(log.path, "line", cursor=cursor)


def test_a_file_that_is_gone_is_reported_and_later_ones_are_read(log):
    log.write(20_000)
    first = read(log.path, "line")[0]
    log.rotate().unlink()
    log.write(3)
    log.rotate()
    unread = 12 * (20_000 - first.rows)
    with Follower(log.path, first.cursor) as follower:
        assert follower.read(3) == log.written[20_000:]
    (gap,) = follower.gaps
    assert f"gone; whatever it held after line {first.rows:,} was not read: at least {unread:,} bytes" in gap


def test_a_missing_or_damaged_file_in_the_middle_is_reported(log):
    cursor = cursor_after(log, 3)
    for _ in range(4):
        log.rotate()
        log.write(3)
    log.path.with_name("app.log.3").unlink()
    packed = log.compress(log.path.with_name("app.log.1"))
    packed.write_bytes(packed.read_bytes()[:12])
    with Follower(log.path, cursor) as follower:
        assert follower.read(6) == log.written[6:9] + log.written[12:]
    missing, damaged = follower.gaps
    assert missing.endswith("missing between app.log.4 and app.log.2: 1")
    assert damaged.endswith("app.log.1.gz could not be read to its end: the gzip data is cut short")


def test_a_copy_is_not_read_while_the_log_still_holds_it(log):
    cursor = cursor_after(log, 3)
    log.rotate("app.log.2")
    log.write(3)
    shutil.copy(log.path, log.path.with_name("app.log.1"))
    log.path.with_name("app.log.2.gz").write_bytes(b"\x1f\x8b half written")
    assert_resumes(log, cursor, 3)


def test_a_copy_whose_time_is_set_back_when_it_is_compressed(log):
    """logrotate does this with copytruncate."""
    log.write(3)
    original = log.path.stat()
    copy = log.rotate(copy=True)
    cursor = read(copy, "line")[-1].cursor
    os.utime(log.compress(copy), ns=(original.st_atime_ns, original.st_mtime_ns))
    log.write(3)
    assert_resumes(log, cursor, 3)


def test_a_renamed_file_is_followed_until_its_writer_lets_go(log):
    cursor = cursor_after(log, 1)
    log.write(1)
    rotated = log.rotate()
    with Follower(log.path, cursor) as follower, rotated.open("a", buffering=1) as late:
        follower.read(1)
        late.write("late\n")
        log.write(1)
        assert follower.read(3) == ["line 000001", "late", "line 000002"]


def test_a_place_just_after_a_header_is_not_mistaken(log):
    log.path.write_text("a,b\n")
    cursor = read(log.path, "b")[-1].cursor
    log.path.write_text("a,b\n1,x\n")
    log.path.rename(log.path.with_name("app.log.1"))
    log.path.write_text("a,b\n2,y\n")
    with Follower(log.path, cursor, "b") as follower:
        assert follower.read(2) == ["x", "y"]


def test_a_line_that_was_half_read_is_finished_from_the_copy(log):
    log.path.write_text("one\ntw")
    with Follower(log.path) as follower:
        follower.read(1)
        with log.path.open("a") as file:
            file.write("o\n")
        shutil.copy(log.path, log.path.with_name("app.log.1"))
        log.path.write_text("three\n")
        assert follower.read(3) == ["one", "two", "three"]
        log.path.write_text("four\n")
        follower.read(4)
    assert len(follower.gaps) == 1 and "truncated, and no copy was found" in follower.gaps[0]


STEPS = ["write", "write", "rotate", "rotate", "compress", "read", "restart"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(steps=st.lists(st.sampled_from(STEPS), max_size=25), copy=st.booleans(), keep_time=st.booleans())
def test_every_line_is_read_once_whenever_the_log_is_rotated(tmp_path_factory, steps, copy, keep_time):
    log = Log(tmp_path_factory.mktemp("rotation"))
    earlier = []
    follower = Follower(log.path)
    cursor = None
    for step in ["write", "read", *steps, "write", "read", "write", "read", "restart"]:
        if step == "write":
            log.write(150)
        elif step == "rotate":
            log.rotate(copy=copy)
        elif step == "compress":
            for path in log.path.parent.glob("app.log.*[0-9]"):
                log.compress(path, keep_time=keep_time)
        elif step == "read":
            assert earlier + follower.read(len(log.written) - len(earlier)) == log.written
            cursor = follower.chunks[-1].cursor if follower.chunks else cursor
        else:
            with follower:
                earlier += follower.read(0)
                assert follower.gaps == []
            follower = Follower(log.path, cursor)
