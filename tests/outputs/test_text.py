import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tallywire.outputs.formatting import printable, shown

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
