import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.outputs import numbers
from tallywire.outputs.text import printable, shown

from .support import HOSTILE


@pytest.mark.parametrize(("text", "seen"), [*HOSTILE.items(), ("\udcff\u2028\0", "\\udcff\\u2028\\x00")])
def test_hostile_text_becomes_visible(text, seen):
    assert printable(text) == seen


@pytest.mark.parametrize("text", ["Zürich", "東京\u3000駅", "می\u200cخواهم", "👩\u200d💻", "C:\\logs"])
def test_ordinary_text_is_left_alone(text):
    assert printable(text) == text


@given(st.text(st.characters()))
def test_no_control_character_survives_and_a_second_pass_changes_nothing(text):
    safe = printable(text)
    assert not {unicodedata.category(char) for char in safe} & {"Cc", "Cs", "Zl", "Zp"}
    assert printable(safe) == safe


def test_items_with_nothing_to_see_are_quoted_and_long_ones_keep_both_ends():
    assert [shown(item) for item in ("", "a ", ["a", 1], 7)] == ['""', '"a "', '["a", 1]', "7"]
    assert shown("/start" + "x" * 999 + "/end", 16) == "/startxxxx…x/end"


@pytest.mark.parametrize(
    ("bounds", "texts"),
    [
        ((12.34567, 11.11199, 13.99901), ("12.35", "11.11", "14")),
        ((-2.0, -2.00051, -0.0), ("-2", "-2.001", "0")),
        ((0.1 + 0.2, 0.1, 0.1 + 0.2), ("0.3", "0.1", "0.3")),
        ((1e6 + 0.5, 1e6 + 0.25, 1e6 + 0.75), ("1,000,000.5", "1,000,000.25", "1,000,000.75")),
        ((1.23456e300, 1e-300, None), ("1.235e+300", "1e-300", "?")),
    ],
)
def test_values_are_short_but_keep_their_bounds_apart(bounds, texts):
    cells = numbers.measures(dict(zip(("value", "low", "high"), bounds, strict=True)))
    assert (cells["value"], cells["low"], cells["high"]) == texts


@given(st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=2).map(sorted))
def test_rounding_never_narrows_bounds(pair):
    low, high = pair
    for style in (numbers.counts, numbers.measures):
        cells = style({"value": low, "low": low, "high": high})
        assert float(cells["low"].replace(",", "")) <= low + abs(low) * 1e-14
        assert float(cells["high"].replace(",", "")) >= high - abs(high) * 1e-14


def test_sizes_change_unit_before_they_reach_four_digits():
    assert [numbers.size(n) for n in (0, 999, 999_600, 4_570_000)] == ["0 B", "999 B", "1 MB", "4.57 MB"]
