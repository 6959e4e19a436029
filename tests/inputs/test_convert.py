"""Rows wait while their column is in doubt, and each value that is left out is counted once."""

import os
import sys

import pytest

from tallywire.errors import InputError
from tests.inputs.support import Live, read, skips, table, values


def test_a_column_read_as_two_kinds_counts_a_gap_once(save):
    chunks = read(save("a,b\nx,007\ny,\n"), "b", "b:number")
    assert (values(chunks, "b"), values(chunks, "b:number")) == (["007", None], [7, None])
    assert skips(chunks) == [("b", "missing value", 1, 3)]


def test_rows_wait_for_evidence_that_comes_late(save, monkeypatch):
    monkeypatch.setattr("tallywire.inputs.convert.EVIDENCE_BACKLOG_BYTES", 1000)
    path = save(table(["1.250"] * 20_000 + ["2,5"] * 3000, ";"))
    chunks = read(path, "v:number")
    assert values(chunks, "v:number") == [1250] * 20_000 + [2.5] * 3000
    assert values(read(path, "v:number", cursor=chunks[0].cursor), "v:number") == values(chunks[1:], "v:number")


def test_a_live_input_does_not_wait_for_evidence_for_ever(monkeypatch):
    monkeypatch.setattr("tallywire.inputs.convert.EVIDENCE_WAIT_SECONDS", 0.1)
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "wb", buffering=0) as sink:
        monkeypatch.setattr(sys, "stdin", source)
        sink.write(table(["1.250"], ";").encode())
        with Live("-", "v:number") as live, pytest.raises(InputError, match="--decimal"):
            live.expect(1)
