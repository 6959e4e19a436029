import codecs
import csv
import gzip
import io
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from tallywire.errors import InputError
from tests.inputs.support import FLIGHTS, read, skips, values

CLEAN = "city,code,ms\nZürich,007,1.5\nNA,2,20\nNone,3,1234.25\n"
HEADER, BODY = CLEAN.split("\n", 1)

SAVED_AS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip members": gzip.compress(CLEAN.encode()[:20]) + gzip.compress(CLEAN.encode()[20:]) + bytes(9),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace("1234", "1.234").replace(".5", ",5").replace(".25", ",25"),
    "thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes after spaces": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "header case": "City ,CODE, Ms\n" + BODY,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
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
        ("Latency, by city\n\n" + CLEAN, "above the header", 1, 1),
        ("Latency,,\n,,\n" + CLEAN, "above the header", 1, 1),
        ("# Exported: 2024-01-31\ncity,Zürich\n" + CLEAN, "above the header", 2, 1),
        ("Place,,Timing\n" + CLEAN, "above the header", 1, 1),
        (f"{HEADER}\n,,[ms]\n{BODY}", "units", 1, 2),
        (f"{HEADER}\n,-,-\n{BODY}", "units", 1, 2),
        (CLEAN + "Total,,1255.75\n\n", "totals", 1, 5),
        (CLEAN.replace("NA,", HEADER + "\nNA,"), "repeat of the header", 1, 3),
        (CLEAN.replace("NA,", "short\nlong,1,2,3\nNA,"), "3 fields", 2, 3),
        (CLEAN.replace("NA,", '"open,1,2\nNA,'), "quote", 1, 3),
    ],
)
def test_lines_that_are_not_rows_are_reported(save, content, reason, rows, line):
    chunks = read(save(content), "city", "code", "ms:number")
    assert_clean(chunks)
    ((column, why, count, first),) = skips(chunks)
    assert (column, count, first) == (None, rows, line)
    assert reason in why
    assert sum(chunk.rows for chunk in read(save(content))) == 3


def test_notes_as_wide_as_the_table_are_not_its_header(save):
    path = save("Exported,2024-01-31\nBy,me\n\ncity,ms\nOslo,1\nRome,2\n")
    assert values(read(path, "city"), "city") == ["Oslo", "Rome"]
    assert sum(chunk.rows for chunk in read(path)) == 2


def test_total_is_an_item_when_other_rows_have_it(save):
    assert values(read(save("brand,n\nTotal,1\nShell,2\nTotal,3\n"), "brand"), "brand") == ["Total", "Shell", "Total"]


def test_one_column_keeps_its_commas(save):
    assert values(read(save("ms\n1,5\n2,25\n3\n"), "ms:number"), "ms:number") == [1.5, 2.25, 3]


def test_flags_override_detection(save):
    path = save("\n\na:b\nx:y\n1:2\n")
    assert values(read(path, "y", delimiter=":", header_line=4), "y") == ["2"]
    with pytest.raises(InputError, match="--header-line 9"):
        read(path, "y", header_line=9)


def test_a_value_is_never_taken_for_a_column_name(save):
    with pytest.raises(InputError, match="no column 'None'; the columns are 'city', 'code', 'ms'"):
        read(save(CLEAN), "None")


def test_two_columns_of_one_name_are_refused(save):
    with pytest.raises(InputError, match="columns 1 and 3 are both named 'a'"):
        read(save("a,b,a\n1,2,3\n"), "a")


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
