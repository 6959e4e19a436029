"""The ways to format a time, and how a column shows which one it has."""

from datetime import UTC, datetime, timedelta

import pytest

from tallywire.errors import InputError
from tests.inputs.support import notes, read, skips, table, values

NOON = 1_706_702_400  # 2024-01-31 12:00 UTC

MIDNIGHT = NOON - 12 * 3600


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
def test_the_formats_of_a_time(column, cell, expected):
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


NEW_YEAR = 1_704_067_200  # 2024-01-01 UTC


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
