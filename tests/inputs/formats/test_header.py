"""Which line of a table is its header, if any is."""

import pytest

from tallywire.errors import InputError
from tests.inputs.support import CLEAN_TABLE, count_rows, notes, read, skips, values


def test_notes_as_wide_as_the_table_are_not_its_header(save):
    path = save("Exported,2024-01-31\nBy,me\n\ncity,ms\nOslo,1\nRome,2\n")
    assert values(read(path, "city"), "city") == ["Oslo", "Rome"]
    assert sum(chunk.rows for chunk in read(path)) == 2


def test_one_column_keeps_its_commas(save):
    assert values(read(save("ms\n1,5\n2,25\n3\n"), "ms:number"), "ms:number") == [1.5, 2.25, 3]


def test_flags_override_detection(save):
    path = save("\n\na:b\nx:y\n1:2\n")
    assert values(read(path, "y", delimiter=":", header_line=4), "y") == ["2"]
    with pytest.raises(InputError, match="--header-line 9"):
        read(path, "y", header_line=9)


def test_a_value_is_never_taken_for_a_column_name(save):
    with pytest.raises(InputError, match="no column 'None'; the columns are 'city', 'code', 'ms'"):
        read(save(CLEAN_TABLE), "None")


def test_two_columns_of_one_name_are_refused(save):
    with pytest.raises(InputError, match="columns 1 and 3 are both named 'a'"):
        read(save("a,b,a\n1,2,3\n"), "a")


@pytest.mark.parametrize(
    "content",
    [
        "region,sales\n------,-----\nN,10\nS,20\nN,5\n\n(3 rows affected)\n",
        " region | sales\n--------+-------\n N | 10\n S | 20\n N | 5\n(3 rows)\n",
        "+---+---+\n| region | sales |\n+---+---+\n| N | 10 |\n| S | 20 |\n| N | 5 |\n+---+---+\n",
        "| region | sales |\n| --- | ---: |\n| N | 10 |\n| S | 20 |\n| N | 5 |\n",
        "region\n------\nN\nS\nN\n\n(3 rows affected)\n",
    ],
)
def test_the_output_of_database_shells(save, content):
    assert values(read(save(content), "region"), "region") == ["N", "S", "N"]
    assert count_rows(read(save(content))) == 3


@pytest.mark.parametrize(
    "content",
    [
        "alice,2,30\nbob,5,40\ncarol,7,50\n",
        "2024-01-01,a\n2024-01-02,b\n2024-01-03,c\n",
        "GET,/a\nPUT,/b\nGET,/c\n",
        "192.0.2.1,ann\n192.0.2.2,bob\n192.0.2.3,eve\n",
        "a,NA,12ms\nb,1,15ms\nc,2,1s\n",
        "10\n20\n30\n",
    ],
)
def test_a_first_row_like_the_others_is_not_a_header(save, content):
    assert count_rows(read(save(content))) == 3
    assert values(read(save(content), "1"), "1") == [line.partition(",")[0] for line in content.splitlines()]


def test_flags_say_whether_there_is_a_header(save):
    path = save("alice,2,30\nbob,5,40\n")
    assert "columns are named 1, 2, 3" in notes(read(path, "3"))
    with pytest.raises(InputError, match=r"--no-header.*--header-line 1"):
        read(path, "2")
    assert values(read(path, "2", no_header=True), "2") == ["2", "5"]
    assert values(read(path, "2", header_line=1), "2") == ["5"]
    assert values(read(save("ann,red\nbob,blue\n"), "2", no_header=True), "2") == ["red", "blue"]


@pytest.mark.parametrize(("header", "name"), [(",0,1", "0"), ("id,0,1", "0"), ("country,2019,2020", "2019")])
def test_numbers_may_be_the_names_of_columns(save, header, name):
    path = save(header + "\n0,1.5,2.5\n1,3.5,4.5\n2,5.5,6.5\n")
    chunks = read(path, f"{name}:number")
    assert (values(chunks, f"{name}:number"), skips(chunks)) == ([1.5, 3.5, 5.5], [])
    assert count_rows(read(path)) == 3


def test_decimal_commas_are_not_taken_for_the_delimiter_of_a_table_without_a_header(save):
    assert values(read(save("1,5;2,5\n3,2;4,25\n"), "2:number"), "2:number") == [2.5, 4.25]


def test_a_header_above_nothing_but_words_is_said_to_be_a_guess(save):
    assert "--no-header" in notes(read(save("ann,red\nbob,blue\n")))
    assert notes(read(save("name,n\nbob,1\n"))) == ""
