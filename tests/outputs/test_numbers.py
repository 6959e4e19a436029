import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.outputs import formatting
from tallywire.outputs.formatting import COUNT, Style

SECONDS = Style("s")


def worded(value, low, high, style):
    return formatting.worded({"value": value, "low": low, "high": high}, style)


@pytest.mark.parametrize(
    ("value", "style", "text"),
    [
        (0.01398059618, SECONDS, "14.0 ms"),
        (13.98059618, Style("ms"), "14.0 ms"),
        (0.09999, SECONDS, "100 ms"),
        (0.99999, SECONDS, "1.00 s"),
        (-0.00002, SECONDS, "-20.0 µs"),
        (0, SECONDS, "0 s"),
        (12, Style("B"), "12 B"),
        (999_600, Style("bytes"), "1.00 MB"),
        (2, Style("KiB"), "2.05 kB"),
        (90, Style("m"), "90 m"),
        (3, Style("rows\x1b"), "3 rows\\x1b"),
        (0.01398059618, Style(), "0.0140"),
        (1234.56, Style(), "1,234.56"),
        (0.1 + 0.2, Style(), "0.3"),
        (1.5e300, Style(), "1.5e+300"),
        (123_456_789, COUNT, "123,456,789"),
        (1234.567, Style(per_second=True), "1,230/s"),
    ],
)
def test_an_exact_answer_has_no_range(value, style, text):
    assert worded(value, value, value, style)[:4] == (text, text, text, "")


@pytest.mark.parametrize(
    ("bounds", "style", "value", "spread"),
    [
        ((0.014, 0.01384, 0.01412), SECONDS, "14.0 ms", "13.8 to 14.2 ms"),
        ((0.01398059618, 0.01398059618, 0.01398059619), SECONDS, "14.0 ms", ""),
        ((1.9123, 0.0123, 2.02), SECONDS, "1.9 s", "12 ms to 2.1 s"),
        ((196, 159, 281), Style(), "200", "150 to 290"),
        ((1e6 + 0.5, 1e6 + 0.25, 1e6 + 0.75), Style(), "1,000,000.5", "1,000,000.2 to 1,000,000.8"),
        ((337_359, 335_334, 339_384), COUNT, "337,000", "335,000 to 340,000"),
        ((1234.5, 1220, 1250), Style(per_second=True), "1,230/s", "1,220 to 1,250/s"),
        ((5e3, 4e3, 6e3), Style("B", per_second=True), "5.0 kB/s", "4.0 to 6.0 kB/s"),
        ((5, 4, None), Style("ms"), "5.0 ms", "at least 4.0 ms"),
        ((5, None, 6), Style(), "5", "at most 6"),
        ((None, None, None), SECONDS, "?", "unbounded"),
    ],
)
def test_an_estimate_has_the_digits_that_its_bounds_support(bounds, style, value, spread):
    words = worded(*bounds, style)
    assert (words.value, words.range) == (value, spread)


def read(text):
    number, _, unit = text.replace(",", "").replace("∞", "inf").partition(" ")
    return float(number) * {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3}.get(unit, 1)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3).map(sorted))
def test_rounding_never_narrows_bounds_nor_moves_the_estimate_out_of_them(numbers_in_order):
    low, value, high = numbers_in_order
    for style in (COUNT, Style(), SECONDS):
        words = worded(value, low, high, style)
        assert read(words.low) <= read(words.value) <= read(words.high)
        if high - low > 1e-11 * abs(value):
            assert read(words.low) <= low + abs(low) * 1e-14
            assert read(words.high) >= high - abs(high) * 1e-14
