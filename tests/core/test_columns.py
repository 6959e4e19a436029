"""The two forms in which sparse elements are sent."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.core.columns import SHORT_BITS, decode_entries, decode_pane, encode_entries, encode_pane

ALLOWED = range(-(2**26), 2**26)
NAMES = [(short + 1) << 30 for short in range(300)]
KEYS = st.integers(-40, 40) | st.integers(ALLOWED.start, ALLOWED.stop - 1)
ELEMENTS = st.lists(st.tuples(st.integers(0, len(NAMES) - 1), KEYS), min_size=1)


def entries(elements):
    return [key << SHORT_BITS | short for short, key in elements]


@given(ELEMENTS, KEYS)
def test_both_forms_give_back_every_element(elements, base):
    expected = sorted(NAMES[short] + key for short, key in elements)
    assert sorted(decode_entries(encode_entries(entries(elements), base), base, NAMES, ALLOWED)) == expected
    assert sorted(decode_pane(encode_pane(np.array(entries(elements))), NAMES, ALLOWED, len(elements))) == expected


def test_an_element_of_a_busy_label_near_the_one_before_takes_a_byte():
    assert len(encode_entries(entries((short, 500 + 3 * short) for short in range(15)), 500)) == 1 + 15


@pytest.mark.parametrize("element", [(300, 0), (1, 0), (0, ALLOWED.stop), (0, ALLOWED.start - 1)])
def test_an_element_without_a_name_or_with_an_impossible_key_is_refused(element):
    names = [NAMES[0], None]
    with pytest.raises(ValueError, match=r"no label|impossible"):
        decode_entries(encode_entries(entries([(0, 0), element]), 0), 0, names, ALLOWED)
    with pytest.raises(ValueError, match=r"no label|impossible"):
        decode_pane(encode_pane(np.array(entries([(0, 0), element]))), names, ALLOWED, 10)


@pytest.mark.parametrize("data", [b"", b"\x00", b"\x00\x0f", b"\x00\xf0", b"\xff" * 9])
def test_entries_that_are_cut_short_are_refused(data):
    with pytest.raises(ValueError, match=r"cut short|none|too long"):
        decode_entries(data, 0, NAMES, ALLOWED)


@pytest.mark.parametrize(
    "data", [b"", b"junk", zlib.compress(b""), zlib.compress(bytes(9)), zlib.compress(bytes(10**6))]
)
def test_a_pane_that_is_malformed_or_too_large_is_refused(data):
    with pytest.raises(ValueError):
        decode_pane(data, NAMES, ALLOWED, 100)
