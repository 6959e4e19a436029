import gzip
import random
import tracemalloc

import pytest

from tallywire.errors import InputError
from tests.inputs.support import read, skips, values

JSON = r"""{"req": {"path": "/a", "ms": 1.50}, "tags": ["x"], "k.dot": true, "id": 12345678901234567890}

{"req": {"Path": "/b", "ms": "2"}, "id": null}
{"req": {"path": "\udcff", "ms": NaN}, "id": {"deep": 1}}
{"cut":
[1]
"""


@pytest.mark.parametrize("name", ["events.jsonl", "events.log"])
def test_json_lines(save, name):
    specs = ["req.path", "req.ms", "req.ms:number", "tags.0", "k.dot", "id"]
    chunks = read(save(JSON, name), *specs)
    assert [values(chunks, spec) for spec in specs] == [
        ["/a", "/b", None],
        ["1.50", "2", "NaN"],
        [1.5, 2, None],
        ["x", None, None],
        ["true", None, None],
        ["12345678901234567890", None, None],
    ]
    assert (None, "not a JSON object", 2, 5) in skips(chunks)
    assert ("id", "an object or array, not one value", 1, 4) in skips(chunks)


def test_json_numbers_ignore_the_decimal_flag(save):
    chunks = read(save('{"v": 1.234}\n{"v": "2,5"}\n', "a.jsonl"), "v:number", decimal=",")
    assert values(chunks, "v:number") == [1.234, 2.5]


def test_a_rare_json_key_is_found(save):
    path = save('{"a": "%s"}\n' % ("x" * 200) * 1000 + '{"error": "E"}\n', "a.jsonl")
    assert values(read(path, "error"), "error")[-2:] == [None, "E"]


def test_deep_json_is_one_bad_line(save):
    chunks = read(save('{"a": 1}\n' + '{"a":' * 50_000 + "\n", "a.jsonl"), "a")
    assert skips(chunks) == [(None, "not a JSON object", 1, 2)]


def test_plain_lines(save):
    path = save(b"one, two\n\n three \r\nbad \xff\nlast", "notes.txt")
    chunks = read(path, "line")
    assert values(chunks, "line") == ["one, two", "three", None, "last"]
    assert skips(chunks) == [("line", "not valid text (see --encoding)", 1, 4)]
    assert sum(chunk.rows for chunk in read(path)) == 4


@pytest.mark.parametrize("content", [b"", b"\n \n", b"\xef\xbb\xbf", gzip.compress(b"", mtime=0), b"a,b\n", b"a,b"])
def test_an_empty_file_has_no_rows(save, content):
    assert values(read(save(content), "a"), "a") == []


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("a,b\n1,2\n", "t.csv", "no column 'nope'; the columns are 'a', 'b'"),
        ("a;b\n1;2\n", "t", "no column 'nope'; the columns are 'a', 'b'"),
        (JSON, "j", "the columns are 'req.path', 'req.ms', 'tags.0', 'k.dot', 'id'"),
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


def test_an_endless_line_is_skipped_in_bounded_memory(save):
    megabyte = gzip.compress(b"x" * 2**20)
    path = save(gzip.compress(b"first\n") + megabyte * 100 + gzip.compress(b"\nlast\n"), "big.gz")
    tracemalloc.start()
    try:
        chunks = read(path, "line")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert values(chunks, "line") == ["first", "last"]
    assert skips(chunks) == [(None, "line longer than 4 MiB", 1, 2)]
    assert peak < 30 * 2**20
