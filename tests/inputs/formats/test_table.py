"""The rows of CSV and TSV files, however they were saved."""

import codecs
import csv
import gzip
import io
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from tests.inputs.support import CLEAN_TABLE, notes, read, skips, values
from tests.support import FLIGHTS

HEADER, BODY = CLEAN_TABLE.split("\n", 1)


SAVED_AS = {
    "clean": CLEAN_TABLE,
    "gzip": gzip.compress(CLEAN_TABLE.encode()),
    "gzip members": gzip.compress(CLEAN_TABLE.encode()[:20]) + gzip.compress(CLEAN_TABLE.encode()[20:]) + bytes(9),
    "utf-8 mark": CLEAN_TABLE.encode("utf-8-sig"),
    "utf-16": CLEAN_TABLE.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN_TABLE.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN_TABLE.encode("utf-16-le"),
    "utf-32": CLEAN_TABLE.encode("utf-32"),
    "separate accents": CLEAN_TABLE.replace("ü", "u\u0308"),
    "crlf": CLEAN_TABLE.replace("\n", "\r\n"),
    "cr": CLEAN_TABLE.replace("\n", "\r"),
    "no last line end": CLEAN_TABLE.rstrip(),
    "blank rows": "\n" + CLEAN_TABLE.replace("\n", "\n\n  \n,,\n"),
    "tabs": CLEAN_TABLE.replace(",", "\t"),
    "bars": CLEAN_TABLE.replace(",", "|"),
    "decimal commas": CLEAN_TABLE.replace(",", ";").replace("1234", "1.234").replace(".5", ",5").replace(".25", ",25"),
    "thousands": CLEAN_TABLE.replace("1234.25", '"1,234.25"'),
    "excel hint": "sep=;\n" + CLEAN_TABLE.replace(",", ";"),
    "spaces": CLEAN_TABLE.replace(",", " , "),
    "quotes after spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN_TABLE.splitlines()),
    "header case": "City ,CODE, Ms\n" + BODY,
    "trailing delimiters": CLEAN_TABLE.replace("\n", ",\n"),
    "trailing delimiters in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in header": HEADER + ",\n" + BODY,
}


def assert_clean(chunks):
    assert values(chunks, "city") == ["Zürich", "NA", "None"]
    assert values(chunks, "code") == ["007", "2", "3"]
    assert values(chunks, "ms:number") == [1.5, 20, 1234.25]


@pytest.mark.parametrize("name", ["data.csv", "data"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(save, way, name):
    path = save(SAVED_AS[way], name)
    chunks = read(path, "city", "code", "ms:number")
    assert_clean(chunks)
    assert skips(chunks) == []
    assert chunks[-1].progress == path.stat().st_size
    assert sum(chunk.rows for chunk in read(path)) == 3


@pytest.mark.parametrize(
    ("content", "reason", "rows", "line"),
    [
        ("Latency, by city\n\n" + CLEAN_TABLE, "above the header", 1, 1),
        ("Latency,,\n,,\n" + CLEAN_TABLE, "above the header", 1, 1),
        ("# Exported: 2024-01-31\ncity,Zürich\n" + CLEAN_TABLE, "above the header", 2, 1),
        ("Place,,Timing\n" + CLEAN_TABLE, "above the header", 1, 1),
        (f"{HEADER}\n,,[ms]\n{BODY}", "units", 1, 2),
        (f"{HEADER}\n,-,-\n{BODY}", "units", 1, 2),
        (CLEAN_TABLE + "Total,,1255.75\n\n", "totals", 1, 5),
        (CLEAN_TABLE.replace("NA,", HEADER + "\nNA,"), "repeat of the header", 1, 3),
        (CLEAN_TABLE.replace("NA,", "short\nlong,1,2,3\nNA,"), "3 fields", 2, 3),
        (CLEAN_TABLE.replace("NA,", '"open,1,2\nNA,'), "quote", 1, 3),
    ],
)
def test_lines_that_are_not_rows_are_reported(save, content, reason, rows, line):
    chunks = read(save(content), "city", "code", "ms:number")
    assert_clean(chunks)
    ((column, why, count, first),) = skips(chunks)
    assert (column, count, first) == (None, rows, line)
    assert reason in why
    assert sum(chunk.rows for chunk in read(save(content))) == 3


def test_quoted_line_ends_survive_block_boundaries(save):
    rows = [[f'say "{n}",\nthen\n\nstop', "" if n == 9000 else n] for n in range(12_000)]
    text = io.StringIO()
    csv.writer(text).writerows([["note", "n"], *rows])
    chunks = read(save(text.getvalue()), "note", "n:number")
    assert len(chunks) > 3
    assert values(chunks, "note") == [row[0] for row in rows]
    assert skips(chunks) == [("n", "missing value", 1, 2 + 4 * 9000)]


def test_an_open_quote_in_a_large_file_costs_one_line(save):
    chunks = read(save('a,b\n1,2\n"oops,2\n' + ("x" * 98 + ",1\n") * 50_000), "b:number")
    assert sum(chunk.rows for chunk in chunks) == 50_001
    assert skips(chunks) == [(None, "quote that is not closed", 1, 3)]


def test_odd_lines_among_regular_blocks_keep_their_numbers(save):
    lines = ["a,b", *(f"k{n % 7},{n}" for n in range(150_000))]
    lines[40_000], lines[80_000], lines[120_000], lines[140_000] = "", "ragged", ",", "k,oops"
    chunks = read(save("\n".join(lines)), "b:number")
    assert sum(chunk.rows for chunk in chunks) == 149_997
    assert [(skip[0], *skip[2:]) for skip in skips(chunks)] == [(None, 1, 80_001), ("b", 1, 140_001)]


def test_flights():
    chunks = read(FLIGHTS, "carrier", "dest", "dep_delay:number", "time_hour:time")
    delays = [delay for delay in values(chunks, "dep_delay:number") if delay is not None]
    assert sum(chunk.rows for chunk in chunks) == 336_776
    assert len(set(values(chunks, "carrier"))) == 16
    assert Counter(values(chunks, "dest")).most_common(3) == [("ORD", 17_283), ("ATL", 17_215), ("LAX", 16_174)]
    assert np.quantile(delays, [0.5, 0.9, 0.99]).tolist() == [-2, 49, 191]
    assert values(chunks[:1], "time_hour:time")[0] == 1_357_034_400
    assert skips(chunks) == [("dep_delay", "missing value", 8255, 59)]
    assert chunks[0].rows < 2000 < 40_000 < max(chunk.rows for chunk in chunks)


def test_arrow_is_imported_late_and_pandas_never():
    script = f"""
import sys
from tallywire.inputs import Column, read_chunks
assert "pyarrow" not in sys.modules
next(read_chunks({str(FLIGHTS)!r}, [Column("dest", "text"), Column("dep_delay", "number")]))
assert "pyarrow" in sys.modules and "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=FLIGHTS.parents[2])


@pytest.mark.parametrize(
    ("content", "last_column"),
    [
        ("user,ms,note\na,1\nb,2\nc,3,slow\nd,4\n", [None, None, "slow", None]),
        ("user,ms,x,note\na,1\nb,2\nc,3\nd,4\n", [None] * 4),
        ("user,note\na\nb\nc,slow\nd\n", [None, None, "slow", None]),
    ],
)
def test_short_rows_lack_their_last_columns(save, content, last_column):
    chunks = read(save(content), "user", "note")
    assert (values(chunks, "user"), values(chunks, "note")) == (list("abcd"), last_column)
    assert "fewer fields" in notes(chunks)


def test_a_comment_or_a_closing_sentence_is_not_a_short_row(save):
    chunks = read(save("a,b,c\nx,1,2\n# first, second\ny,3,4\nz,5,6\n\nMade on Monday, by a tool\n"), "a")
    assert values(chunks, "a") == ["x", "y", "z"]
    assert [skip[1] for skip in skips(chunks)] == ["comment", "note below the table"]
