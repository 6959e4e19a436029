"""Parquet, read with and without pyarrow."""

import datetime
import decimal
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tallywire.errors import InputError
from tests.inputs.support import read, skips, values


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
