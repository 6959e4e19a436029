"""JSON that is not one object a line, and Parquet."""

import datetime
import decimal
import gzip
import json
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tallywire.errors import InputError
from tests.inputs.support import notes, read, skips, values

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


@pytest.mark.parametrize("prefix", ["web  | ", "Mar 13 10:00:00 web1 app[7]: ", "2024-03-13T10:00:00Z\t"])
def test_json_after_a_prefix(save, prefix):
    path = save("".join(f'{prefix}{{"path":"/{name}"}}\n' for name in "abc"), "compose.txt")
    assert values(read(path, "path"), "path") == ["/a", "/b", "/c"]
    assert sum(chunk.rows for chunk in read(path)) == 3


def test_a_table_with_a_column_of_json_is_a_table(save):
    assert values(read(save('id|body\n1|{"a":1}\n2|{"a":2}\n', "t"), "id"), "id") == ["1", "2"]


@pytest.fixture(params=["with pyarrow", "without pyarrow"])
def parquet(request, tmp_path, monkeypatch):
    """Write columns to a file, and return its path."""

    def write(columns, **options):
        pq.write_table(pa.table(columns), tmp_path / "rows", **options)
        if request.param == "without pyarrow":
            monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
        return tmp_path / "rows"

    return write


def test_parquet_types(parquet):
    noon = datetime.datetime(2024, 1, 31, 12, tzinfo=datetime.UTC)
    cases = {
        "text": (pa.array(["a", None]).dictionary_encode(), "a"),
        "id": ([2**62 + 1, None], str(2**62 + 1)),
        "count:weight": ([7, None], 7),
        "single:number": (pa.array([1.1, None], pa.float32()), 1.1),
        "money:amount": ([decimal.Decimal("1.250"), None], 1.25),
        "took:number": ([datetime.timedelta(milliseconds=1500), None], 1.5),
        "at:time": (pa.array([noon, None], pa.timestamp("ns", "Europe/Paris")), noon.timestamp()),
        "flag": ([True, None], "true"),
        "bytes": ([b"caf\xc3\xa9", None], "café"),
    }
    columns = {spec.partition(":")[0]: column for spec, (column, _) in cases.items()}
    path = parquet(columns | {"req": [{"path": "/a"}, None], "tags": [[1], None]}, compression="zstd")
    chunks = read(path, *cases, "req.path", "tags")
    assert {spec: values(chunks, spec) for spec in cases} == {spec: [first, None] for spec, (_, first) in cases.items()}
    assert values(chunks, "req.path") == ["/a", None]
    assert ("tags", "an object or array, not one value", 1, 1) in skips(chunks)


def test_parquet_is_streamed_and_resumed(parquet):
    path = parquet({"n": range(100_000)}, row_group_size=30_000)
    chunks = read(path, "n:number")
    assert len(chunks) > 2 and values(chunks, "n:number") == list(range(100_000))
    assert values(read(path, "n:number", cursor=chunks[0].cursor), "n:number") == values(chunks[1:], "n:number")
    assert sum(chunk.rows for chunk in read(path)) == 100_000
    with pytest.raises(InputError, match="no column 'm'; the columns are 'n'"):
        read(path, "m")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="replaced"):
        read(path, "n", cursor=chunks[0].cursor)
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        read(path, "n")
