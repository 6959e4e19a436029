import pytest

from tallywire.errors import ConfigError, InputError
from tallywire.inputs import ReadOptions, Skip, merge_skips
from tests.inputs.support import read, skips, values

NOON = 1_706_702_400  # 2024-01-31 12:00 UTC
MIDNIGHT = NOON - 12 * 3600


@pytest.fixture
def column(save):
    """Read some cells as one column, and return its values and its skips."""

    def run(kind, cells, gap=",", **options):
        path = save(f"id{gap}v\n" + "".join(f'r{gap}"{cell}"\n' for cell in cells))
        chunks = read(path, f"v:{kind}", **options)
        return values(chunks, f"v:{kind}"), [skip[1:] for skip in skips(chunks)]

    return run


def test_non_finite_numbers_are_skipped_and_counted(column):
    found, skipped = column("number", ["1", "nan", "inf", "2", "1e999", "NA", "1_0", "12 kg", "10²"])
    assert found == [1, None, None, 2, None, None, None, None, None]
    assert skipped == [("missing value", 2, 3), ("not a finite number", 5, 4)]


@pytest.mark.parametrize(
    ("cells", "gap", "expected"),
    [
        (["1.234", "-2e3", "+.5"], ",", [1.234, -2000, 0.5]),
        (["1,234", "2.5", "12,34,567"], ",", [1234, 2.5, 1_234_567]),
        (["1.234", "2,5"], ";", [1234, 2.5]),
        (["1.234", "0.125"], ";", [1.234, 0.125]),
        (["1\u00a0234,5", "−3", "１２", "1'000"], ";", [1234.5, -3, 12, 1000]),
    ],
)
def test_a_column_shows_its_own_notation(column, cells, gap, expected):
    assert column("number", cells, gap) == (expected, [])


@pytest.mark.parametrize(("cell", "gap", "point", "comma"), [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234)])
def test_an_ambiguous_number_names_its_flag(column, cell, gap, point, comma):
    with pytest.raises(InputError, match=r"line 3, column 'v'.*--decimal"):
        column("number", ["7", cell], gap)
    assert column("number", [cell], gap, decimal=".")[0] == [point]
    assert column("number", [cell], gap, decimal=",")[0] == [comma]


def test_a_stray_decimal_comma_is_not_read_as_thousands(column):
    found, skipped = column("number", ["1.5", "2.5", "3,5"])
    assert (found, skipped) == ([1.5, 2.5, None], [("number with the other decimal mark (see --decimal)", 1, 4)])


def test_weights_are_whole_and_exact(column):
    found, skipped = column("weight", [0, "12.0", "1e12", 2**53, 2**53 + 1, -1, 1.5])
    assert found == [0, 12, 10**12, 2**53, None, None, None]
    assert skipped == [("not a whole number from 0 to 2^53", 3, 6)]


def test_text_is_trimmed_and_bounded(column):
    found, skipped = column("text", [" a ", "a", "", "NA", "é" * 8192, "é" * 8193, "x" * 2**20, "=<b>\x1b[0m"])
    assert found == ["a", "a", None, "NA", "é" * 8192, None, None, "=<b>\x1b[0m"]
    assert skipped == [("missing value", 1, 4), ("text longer than 16,384 bytes", 2, 7)]


def test_a_column_read_as_two_kinds_counts_a_gap_once(save):
    chunks = read(save("a,b\nx,007\ny,\n"), "b", "b:number")
    assert (values(chunks, "b"), values(chunks, "b:number")) == (["007", None], [7, None])
    assert skips(chunks) == [("b", "missing value", 1, 3)]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-01-31T12:00:00Z", NOON),
        ("2024-01-31 17:30:00.25+05:30", NOON + 0.25),
        ("2024-01-31 12:00:00 UTC", NOON),
        ("2024/01/31 12:00", NOON),
        ("31/Jan/2024:07:00:00 -0500", NOON),
        ("Wed, 31 Jan 2024 12:00:00 GMT", NOON),
        ("Wed Jan 31 12:00:00 2024", NOON),
        ("January 31, 2024 12:00 AM", MIDNIGHT),
        ("1/31/24 12:00 PM", NOON),
        ("31/01/2024", MIDNIGHT),
        ("01.02.2024", MIDNIGHT + 86_400),
        ("20240131", MIDNIGHT),
        ("20240131120000", NOON),
        (NOON, NOON),
        (NOON * 1000 + 500, NOON + 0.5),
        (NOON * 10**9, NOON),
        (60, 60),
        ("2024-02-30", None),
        ("2024-01-31 12:00 CST", None),
        ("soon", None),
    ],
)
def test_spellings_of_a_time(column, cell, expected):
    assert column("time", [cell])[0] == [expected]


def test_the_order_of_day_and_month_is_learnt_or_asked_for(column):
    assert column("time", ["01/02/2024", "31/01/2024"])[0] == [MIDNIGHT + 86_400, MIDNIGHT]
    assert column("time", ["02/01/2024"], date_order="mdy")[0] == [MIDNIGHT + 86_400]
    for cells in (["01/02/2024"], ["31/01/2024", "01/31/2024"]):
        with pytest.raises(InputError, match="--date-order"):
            column("time", cells)


def test_serial_dates_are_not_taken_for_1970(column):
    with pytest.raises(InputError, match=r"serial date.*--date-order"):
        column("time", ["45322.5"])
    assert column("time", ["45322.5"], date_order="dmy")[0] == [NOON]


@pytest.mark.parametrize("zone", ["Europe/Paris", "+01:00"])
def test_the_timezone_applies_only_without_an_offset(column, zone):
    assert column("time", ["2024-01-31 13:00", "2024-01-31T12:00Z"], timezone=zone)[0] == [NOON, NOON]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("format", "xml"),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("delimiter", "::"),
        ("delimiter", '"'),
        ("decimal", ";"),
        ("date_order", "ymd"),
        ("timezone", "Mars/Olympus"),
        ("timezone", "Europe"),
        ("header_line", 0),
    ],
)
def test_a_bad_option_names_its_flag(field, value):
    with pytest.raises(ConfigError, match="--" + field.replace("_", "-")):
        ReadOptions(**{field: value})


def test_merged_skips_add_rows_and_keep_the_first_line():
    parts = [Skip("f", "a", "r", 2, 9), Skip("f", None, "r", 1, 1), Skip("f", "a", "r", 3, 4)]
    assert merge_skips(parts) == [Skip("f", "a", "r", 5, 4), Skip("f", None, "r", 1, 1)]


def test_hexadecimal_is_not_a_number(column):
    assert column("number", ["7", "0x1F", "0X20"])[0] == [7, None, None]
