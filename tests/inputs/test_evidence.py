"""A column's reading is decided from many values, kept, and said. Thin evidence is refused, naming the flag."""

import os
import sys
from datetime import UTC, datetime, timedelta

import pytest

from tallywire.errors import InputError
from tallywire.inputs import Column, ReadOptions, read_chunks
from tests.inputs.support import Live, notes, read, skips, values

OTHER_MARK = "number with the other decimal mark (see --decimal)"
NEW_YEAR = 1_704_067_200  # 2024-01-01 UTC


def table(cells, gap=",", beside="r"):
    return f"id{gap}v\n" + "".join(f'"{beside}"{gap}"{cell}"\n' for cell in cells)


def thousandths(count):
    return [f"{1 + n % 900}.{n % 1000:03}" for n in range(count)]


@pytest.mark.parametrize("gap", [",", "\t", ";"])
@pytest.mark.parametrize(("count", "place"), [(3, 2), (500, 0), (20_000, 19_000)])
def test_one_stray_comma_never_multiplies_a_column(save, gap, count, place):
    cells = thousandths(count)
    path = save(table([*cells[:place], "2,5", *cells[place:]], gap))
    try:
        chunks = read(path, "v:number")
    except InputError as error:
        assert gap != "," and "--decimal" in str(error)
        return
    assert [value for value in values(chunks, "v:number") if value] == list(map(float, cells))
    assert skips(chunks) == [("v", OTHER_MARK, 1, place + 2)]
    assert "1.000 is a fraction" in notes(chunks)


@pytest.mark.parametrize("gap", ["\t", ";"])
def test_other_columns_show_that_a_point_groups_thousands(save, gap):
    chunks = read(save(table(["1.250", "980", "12.400"], gap, beside="2,50")), "v:number")
    assert values(chunks, "v:number") == [1250, 980, 12_400]
    assert "1.250 is in thousands" in notes(chunks)


@pytest.mark.parametrize(
    ("cells", "gap", "beside"),
    [
        (["1.250", "980", "12.400"], "\t", "r"),
        (["1.250", "12.400"], "\t", "2,5"),
        (["1.250", "980"], ";", "2.5"),
        (["1.250", "980"], ",", "2,5"),
        (["1,125", "2,375"] * 20, ",", "r"),
        (["1.5", "2,5"] * 20, ",", "r"),
    ],
)
def test_signs_that_disagree_are_refused(save, cells, gap, beside):
    with pytest.raises(InputError, match=r"line \d, column 'v'.*--decimal"):
        read(save(table(cells, gap, beside)), "v:number")


@pytest.mark.parametrize(
    ("cells", "gap", "last"),
    [
        (["1.125", "2", "2.375"], ",", 2.375),
        (["1.125", "2.375"], "\t", 2.375),
        (["1.125", "2", "0.5", "2.375"], "\t", 2.375),
        (["1,125", "2,375"], ";", 2.375),
        (["980", "2,375"] * 10, ",", 2375),
        (["980", "2.375"] * 10, ";", 2375),
    ],
)
def test_ordinary_columns_are_read_without_a_flag(save, cells, gap, last):
    assert values(read(save(table(cells, gap)), "v:number"), "v:number")[-1] == last


def test_rows_wait_for_evidence_that_comes_late(save, monkeypatch):
    monkeypatch.setattr("tallywire.inputs.convert.EVIDENCE_BACKLOG_BYTES", 1000)
    path = save(table(["1.250"] * 20_000 + ["2,5"] * 3000, ";"))
    chunks = read(path, "v:number")
    assert values(chunks, "v:number") == [1250] * 20_000 + [2.5] * 3000
    assert values(read(path, "v:number", cursor=chunks[0].cursor), "v:number") == values(chunks[1:], "v:number")


def test_many_values_against_a_decision_are_refused(save):
    path = save(table(["1.5"] * 10_000 + ["2,5"] * 5000))
    with pytest.raises(InputError, match=r"line 10002.*another decimal mark.*--decimal"):
        read(path, "v:number")
    assert skips(read(path, "v:number", decimal=".")) == [("v", OTHER_MARK, 5000, 10_002)]


def test_a_live_input_does_not_wait_for_evidence_for_ever(monkeypatch):
    monkeypatch.setattr("tallywire.inputs.convert.EVIDENCE_WAIT_SECONDS", 0.1)
    reading, writing = os.pipe()
    with open(reading) as source, open(writing, "wb", buffering=0) as sink:
        monkeypatch.setattr(sys, "stdin", source)
        sink.write(table(["1.250"], ";").encode())
        with Live("-", "v:number") as live, pytest.raises(InputError, match="--decimal"):
            live.expect(1)


@pytest.mark.parametrize(
    ("cells", "expected", "said"),
    [
        (["0", "0", "12ms", "1.5s", "15 ms"], [0, 0, 0.012, 1.5, 0.015], "in seconds"),
        (["1m30s", "250µs", "2h", "1h2m3.5s", "2m", "-5ns"], [90, 0.00025, 7200, 3723.5, 120, -5e-9], "in seconds"),
        (["0:01:30", "00:00:12.345", "1 day, 2:00:00", "PT1M1.5S"], [90, 12.345, 93_600, 61.5], "in seconds"),
        (["1,5 s", "2,25 s"], [1.5, 2.25], "decimal comma"),
        (["0", "1.5KB", "2 MiB", "17B"], [0, 1500, 2**21, 17], "in bytes"),
        (["$1,234.50", "-$3.25", "($7.00)"], [1234.5, -3.25, -7], "in $"),
        (["1.234,50 €", "3,25 €"], [1234.5, 3.25], "in €"),
        (["45%", "2.5%"], [45, 2.5], "in %"),
        (["(3.5)", "2.5-", "1.5"], [-3.5, -2.5, 1.5], ""),
    ],
)
def test_numbers_with_units(save, cells, expected, said):
    chunks = read(save(table(cells)), "v:number")
    assert (values(chunks, "v:number"), skips(chunks)) == (expected, [])
    assert said in notes(chunks)


def test_durations_take_the_unit_of_their_metric(save):
    column = Column("v", "number", "ms")
    (chunk,) = read_chunks(str(save(table(["5", "1.5s", "2m", "3 kB"]))), [column], ReadOptions())
    assert chunk.floats(column)[:3].tolist() == [5, 1500, 120_000]
    assert "another kind of unit" in chunk.skipped[0].reason


@pytest.mark.parametrize("cells", [["5", "12ms"], ["5m", "10m"], ["$5", "€5"], ["5"] * 20_000 + ["12ms"] * 5000])
def test_units_that_leave_doubt_are_refused(save, cells):
    with pytest.raises(InputError, match="--unit"):
        read(save(table(cells)), "v:number")


@pytest.mark.parametrize(("cells", "expected"), [(["5", "1s", "2s"], [None, 1, 2]), (["5", "6", "2s"], [5, 6, None])])
def test_a_stray_unit_is_skipped(save, cells, expected):
    assert values(read(save(table(cells)), "v:number"), "v:number") == expected


@pytest.mark.parametrize("content", [table(["19.99", "25.50", "10.00"]), '{"v": 19.99}\n{"v": 2.5}\n{"v": 10}\n'])
def test_fractions_are_amounts_but_not_weights(save, content):
    path = save(content, "data")
    assert values(read(path, "v:amount"), "v:amount")[0] == 19.99
    with pytest.raises(InputError, match=r"'19.99' is not whole.*--weight"):
        read(path, "v:weight")


@pytest.mark.parametrize(("pattern", "said"), [("%d/%m/%Y %H:%M", "day first"), ("%m/%d/%Y %H:%M", "month first")])
def test_sorted_dates_show_their_order_only_on_the_13th(save, pattern, said):
    moments = [datetime(2024, 3, 1, tzinfo=UTC) + timedelta(minutes=n // 1000 * 1440 + n % 50) for n in range(28_000)]
    chunks = read(save(table(moment.strftime(pattern) for moment in moments)), "v:time")
    assert values(chunks, "v:time") == [moment.timestamp() for moment in moments]
    assert said in notes(chunks) and "as UTC" in notes(chunks)


def test_one_stray_date_never_swaps_a_column(save):
    month_first = [f"03/{day:02}/2024" for day in range(1, 29)]
    with pytest.raises(InputError, match="--date-order"):
        read(save(table([*month_first[:5], "25/03/2024"])), "v:time")
    chunks = read(save(table(["25/03/2024", *month_first])), "v:time")
    assert values(chunks, "v:time")[:2] == [None, NEW_YEAR + 60 * 86_400]
    assert "other order" in skips(chunks)[0][1]


def test_a_few_dates_that_lie_close_together_are_enough(save):
    chunks = read(save(table(["01/01/2024", "02/01/2024", "05/01/2024", "07/01/2024", "13/01/2024"])), "v:time")
    assert [(value - NEW_YEAR) / 86_400 for value in values(chunks, "v:time")] == [0, 1, 4, 6, 12]


@pytest.mark.parametrize(
    ("cell", "hours"),
    [("202401011200", 12), ("2024010112", 12), ("20240101120000000", 12), ("202401", 0), ("2024", 0)],
)
def test_a_date_in_digits_is_not_a_unix_time(save, cell, hours):
    assert values(read(save(table([cell])), "v:time"), "v:time") == [NEW_YEAR + hours * 3600]


@pytest.mark.parametrize(
    ("cell", "pattern"), [("240101", "%y%m%d"), ("240101000000", "%y%m%d%H%M%S"), ("01012024", "%d%m%Y")]
)
def test_a_date_without_a_leading_century_needs_its_format(save, cell, pattern):
    path = save(table([cell]))
    with pytest.raises(InputError, match=f"--time-format such as {pattern}"):
        read(path, "v:time")
    assert values(read(path, "v:time", time_format=pattern), "v:time") == [NEW_YEAR]
    assert values(read(path, "v:time", time_format="unix"), "v:time") != [NEW_YEAR]


def test_excel_on_windows_is_read_with_a_note(save):
    text = "Stadt;Größe\r\nZürich;1\u00a0234,5 €\r\n„Köln“;2,5 €\r\nSão João;3,5 €\r\n"
    chunks = read(save(text.encode("cp1252")), "Stadt", "Größe:number")
    assert values(chunks, "Stadt") == ["Zürich", "„Köln“", "São João"]
    assert values(chunks, "Größe:number") == [1234.5, 2.5, 3.5]
    assert notes(chunks).count("cp1252") == 1


def test_a_code_page_that_shows_only_late_is_read(save):
    chunks = read(save(table(["Oslo"] * 20_000 + ["Zürich"]).encode("cp1252")), "v")
    assert values(chunks, "v")[-1] == "Zürich" and "cp1252" in notes(chunks)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("東京", "shift_jis"),
        ("北京", "gbk"),
        ("Łódź", "cp1250"),
        ("Zürich", "cp850"),
        ("Zürich", "mac_roman"),
    ],
)
def test_other_code_pages_are_never_guessed(save, word, encoding):
    path = save(table([word]).encode(encoding))
    with pytest.raises(InputError, match=r"line 2, column 'v'.*--encoding"):
        read(path, "v")
    assert values(read(path, "v", encoding=encoding), "v") == [word]
    assert skips(read(path, "v", encoding="utf-8")) == [("v", "not valid text (see --encoding)", 1, 2)]


def test_one_damaged_value_in_utf8_is_skipped(save):
    chunks = read(save(table(["Zürich", "Málaga", "Köln"]).encode() + b"r,Z\xc3\n"), "v")
    assert (values(chunks, "v"), notes(chunks)) == (["Zürich", "Málaga", "Köln", None], "")
