"""Columns of text, in UTF-8 and in code pages."""

import pytest

from tallywire.errors import InputError
from tests.inputs.support import notes, read, skips, table, values


def test_text_is_trimmed_and_bounded(column):
    found, skipped = column("text", [" a ", "a", "", "NA", "é" * 8192, "é" * 8193, "x" * 2**20, "=<b>\x1b[0m"])
    assert found == ["a", "a", None, "NA", "é" * 8192, None, None, "=<b>\x1b[0m"]
    assert skipped == [("missing value", 1, 4), ("text longer than 16,384 bytes", 2, 7)]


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
