import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.outputs import formatting
from tallywire.outputs.formatting import COUNT, NumberStyle, printable, shown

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


SECONDS = NumberStyle("s")


def formatted(value, low, high, style):
    return formatting.format_estimate({"value": value, "low": low, "high": high}, style)


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (0.01398059618, SECONDS, "14.0 ms"),
        (13.98059618, NumberStyle("ms"), "14.0 ms"),
        (0.09999, SECONDS, "100 ms"),
        (0.99999, SECONDS, "1.00 s"),
        (-0.00002, SECONDS, "-20.0 µs"),
        (0, SECONDS, "0 s"),
        (12, NumberStyle("B"), "12 B"),
        (999_600, NumberStyle("bytes"), "1.00 MB"),
        (2, NumberStyle("KiB"), "2.05 kB"),
        (90, NumberStyle("m"), "90 m"),
        (3, NumberStyle("rows\x1b"), "3 rows\\x1b"),
        (0.01398059618, NumberStyle(), "0.0140"),
        (1234.56, NumberStyle(), "1,234.56"),
        (0.1 + 0.2, NumberStyle(), "0.3"),
        (1.5e300, NumberStyle(), "1.5e+300"),
        (123_456_789, COUNT, "123,456,789"),
        (1234.567, NumberStyle(per_second=True), "1,230/s"),
    ],
)
def test_an_exact_answer_has_no_range(value, style, text):
    assert formatted(value, value, value, style)[:4] == (text, text, text, "")


@pytest.mark.parametrize(
    ("bounds", "style", "value", "spread"),
    [
        ((0.014, 0.01384, 0.01412), SECONDS, "14.0 ms", "13.8 to 14.2 ms"),
        ((0.01398059618, 0.01398059618, 0.01398059619), SECONDS, "14.0 ms", ""),
        ((1.9123, 0.0123, 2.02), SECONDS, "1.9 s", "12 ms to 2.1 s"),
        ((196, 159, 281), NumberStyle(), "200", "150 to 290"),
        ((1e6 + 0.5, 1e6 + 0.25, 1e6 + 0.75), NumberStyle(), "1,000,000.5", "1,000,000.2 to 1,000,000.8"),
        ((337_359, 335_334, 339_384), COUNT, "337,000", "335,000 to 340,000"),
        ((1234.5, 1220, 1250), NumberStyle(per_second=True), "1,230/s", "1,220 to 1,250/s"),
        ((5e3, 4e3, 6e3), NumberStyle("B", per_second=True), "5.0 kB/s", "4.0 to 6.0 kB/s"),
        ((5, 4, None), NumberStyle("ms"), "5.0 ms", "at least 4.0 ms"),
        ((5, None, 6), NumberStyle(), "5", "at most 6"),
        ((None, None, None), SECONDS, "?", "unbounded"),
    ],
)
def test_an_estimate_has_the_digits_that_its_bounds_support(bounds, style, value, spread):
    estimate = formatted(*bounds, style)
    assert (estimate.value, estimate.range) == (value, spread)


def read(text):
    number, _, unit = text.replace(",", "").replace("∞", "inf").partition(" ")
    return float(number) * {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3}.get(unit, 1)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3).map(sorted))
def test_rounding_never_narrows_bounds_nor_moves_the_estimate_out_of_them(numbers_in_order):
    low, value, high = numbers_in_order
    for style in (COUNT, NumberStyle(), SECONDS):
        estimate = formatted(value, low, high, style)
        assert read(estimate.low) <= read(estimate.value) <= read(estimate.high)
        if high - low > 1e-11 * abs(value):
            assert read(estimate.low) <= low + abs(low) * 1e-14
            assert read(estimate.high) >= high - abs(high) * 1e-14
