"""Inputs that are empty or unreadable, and resuming from a cursor."""

import gzip
import random

import msgpack
import pytest

from tallywire.errors import InputError
from tests.inputs.support import JSON_LINES, read, skips, values


@pytest.mark.parametrize("content", [b"", b"\n \n", b"\xef\xbb\xbf", gzip.compress(b"", mtime=0), b"a,b\n", b"a,b"])
def test_an_empty_file_has_no_rows(save, content):
    assert values(read(save(content), "a"), "a") == []


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("a,b\n1,2\n", "t.csv", "no column 'nope'; the columns are 'a', 'b'"),
        ("a;b\n1;2\n", "t", "no column 'nope'; the columns are 'a', 'b'"),
        (JSON_LINES, "j", "the columns are 'req.path', 'req.ms', 'tags.0', 'k.dot', 'id'"),
        ("some words\n", "l", "the columns are 'line'"),
        (gzip.compress(b"nope\n1\n")[:-5], "t.gz", "gzip data is cut short"),
        (b"\x1f\x8b" + b"junk" * 9, "t.gz", "gzip data is damaged"),
        (random.Random(1).randbytes(5000), "t.csv", "binary data"),
        (bytes(5000), "t.csv", "binary data"),
        (b"PK\x03\x04", "t.xlsx", "spreadsheet"),
    ],
    ids=range(9),
)
def test_an_unreadable_file_gives_one_line(save, content, name, message):
    path = save(content, name)
    with pytest.raises(InputError) as caught:
        read(path, "nope")
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read(tmp_path / "absent")
    with pytest.raises(InputError, match="is a directory"):
        read(tmp_path)


# In UTF-16, the middle of these two characters has the bytes of a line feed.
TRAP = "\u0a15\u4e00"

ROWS = [f'"{TRAP}\n{n}";1.{n % 1000:03}' for n in range(14_000)]

TABLE = "\r\n".join(["Title", "k;v", *["first;0,5"] * 2000, *ROWS, "ragged", ""])


def append(path, text):
    with path.open("a") as file:
        file.write(text)


@pytest.mark.parametrize(
    "content",
    [TABLE.encode(), TABLE.encode("utf-16"), gzip.compress(TABLE.encode("utf-16"), 1)],
    ids=["utf-8", "utf-16", "gzip"],
)
def test_every_cursor_resumes_exactly(save, content):
    path = save(content)
    chunks = read(path, "k", "v:number")
    assert len(chunks) > 2
    assert values(chunks, "k") == [*["first"] * 2000, *(f"{TRAP}\n{n}" for n in range(14_000))]
    assert values(chunks, "v:number")[-1] == 1999
    for done, chunk in enumerate(chunks, 1):
        rest = read(path, "k", "v:number", cursor=msgpack.unpackb(msgpack.packb(chunk.cursor)))
        for spec in ("k", "v:number"):
            assert values(rest, spec) == values(chunks[done:], spec)
        assert [skip[2:] for skip in skips(rest)] == ([(1, 30_003)] if done < len(chunks) else [])


@pytest.mark.parametrize(("first", "added"), [("a,b\n1,2\n", "3,4\n5,\n"), ("a,b\n1,2", "\n3,4\n5,\n")])
def test_a_finished_file_yields_only_what_was_appended(save, first, added):
    path = save(first)
    cursor = read(path, "b")[-1].cursor
    assert read(path, "b", cursor=cursor) == []
    append(path, added)
    chunks = read(path, "b", cursor=cursor)
    assert values(chunks, "b") == ["4", None]
    assert skips(chunks) == [("b", "missing value", 1, 4)]


def test_the_rest_of_a_line_already_read_is_not_a_row(save):
    path = save("one\ntw", "log")
    cursor = read(path, "line")[-1].cursor
    append(path, "o\nthree\n")
    chunks = read(path, "line", cursor=cursor)
    assert values(chunks, "line") == ["three"]
    assert skips(chunks) == [(None, "rest of a line that was read before it was finished", 1, 2)]


@pytest.mark.parametrize("now", ["a,b\n", "a,b\n9,9\n3,4\n", ""])
def test_another_file_is_not_resumed(save, now):
    cursor = read(save("a,b\n1,2\n"), "a")[-1].cursor
    with pytest.raises(InputError, match="replaced or truncated"):
        read(save(now), "a", cursor=cursor)


def test_a_cursor_is_checked(save):
    path = save("a,b\n1,2\n")
    cursor = read(path, "a")[-1].cursor
    with pytest.raises(InputError, match="version 99"):
        read(path, "a", cursor={**cursor, "version": 99})
    with pytest.raises(InputError, match="damaged"):
        read(path, "a", cursor={**cursor, "position": {}})
    with pytest.raises(InputError, match="--format lines"):
        read(path, "line", cursor=cursor, format="lines")
