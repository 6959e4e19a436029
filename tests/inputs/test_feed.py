"""JSON that is not one object a line, and lines that have no end."""

import gzip
import json
import tracemalloc

import pytest

from tallywire.errors import InputError
from tests.inputs.support import notes, read, skips, values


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


ROWS = [{"k": f'a}},{{"[\\{n % 3}\\', "req": {"ms": n / 4, "tags": [{"x": 1}, 2]}} for n in range(4000)]

DOCUMENTS = {
    "one line": json.dumps(ROWS).encode(),
    "indented": json.dumps(ROWS, indent=2).replace("\n", "\r\n").encode(),
    "utf-16": json.dumps(ROWS, indent=1).encode("utf-16"),
    "gzip": gzip.compress(json.dumps(ROWS).encode(), 1),
    "two arrays": f"{json.dumps(ROWS[:7])}\n{json.dumps(ROWS[7:])}\n".encode(),
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS).encode(),
}


@pytest.mark.parametrize("way", DOCUMENTS)
def test_a_json_document_is_streamed_and_resumed(save, way):
    path = save(DOCUMENTS[way], "rows")
    chunks = read(path, "k", "req.ms:number")
    assert values(chunks, "k") == [row["k"] for row in ROWS]
    assert values(chunks, "req.ms:number") == [row["req"]["ms"] for row in ROWS]
    assert len(chunks) > 2 and skips(chunks) == []
    assert values(read(path, "k", cursor=chunks[0].cursor), "k") == values(chunks[1:], "k")


def test_an_array_may_be_longer_than_any_line(save):
    chunks = read(save(json.dumps([{"k": "x" * 500, "n": n} for n in range(10_000)]), "a.json"), "n:number")
    assert values(chunks, "n:number") == list(range(10_000))


def test_what_is_no_object_in_an_array_is_reported(save):
    chunks = read(save('[{"k": 1}, null, {"k": 2}, {"k": 3}, {"k": "cut', "a.json"), "k")
    assert (values(chunks, "k"), skips(chunks)) == (["1", "2", "3"], [(None, "not a JSON object", 2, 2)])
    assert "counts its objects" in notes(chunks)


@pytest.mark.parametrize(("count", "indent"), [(3, None), (3, 2), (10_000, 2)])
def test_rows_wrapped_in_an_object_get_advice(save, count, indent):
    path = save(json.dumps({"data": [{"k": "x" * 500}] * count}, indent=indent), "a.json")
    with pytest.raises(InputError, match="jq -c"):
        read(path, "k")
