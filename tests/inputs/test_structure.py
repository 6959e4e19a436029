"""Which lines of a table are its header, its rows and its totals, and what its quotes mean."""

import pytest

from tallywire.errors import InputError
from tests.inputs.support import notes, read, skips, values

FILLER = "".join(f"k{n % 7},{n}\n" for n in range(20_000))


def rows(chunks):
    return sum(chunk.rows for chunk in chunks)


@pytest.mark.parametrize("filler", ["", FILLER.replace(",", "\t")], ids=["early", "late"])
@pytest.mark.parametrize(
    "queries",
    [['"red shoes', "blue", "green", 'tv 55"', "last"], ['"red" shoes', "blue"], ["blue", '"open'], ['"a', 'b"']],
)
def test_stray_quotes_between_tabs_are_text(save, filler, queries):
    chunks = read(save("query\tms\n" + filler + "".join(f"{query}\t1\n" for query in queries), "q.tsv"), "query")
    assert values(chunks, "query")[-len(queries) :] == queries
    assert skips(chunks) == [] and "--quoting" in notes(chunks)


def test_proper_quotes_between_tabs_still_enclose(save):
    chunks = read(save('a\tb\n"x\ny"\t1\n"p\tq"\t"r ""s""\nt"\n', "q.tsv"), "a", "b")
    assert (values(chunks, "a"), values(chunks, "b")) == (["x\ny", "p\tq"], ["1", 'r "s"\nt'])


def test_two_stray_quotes_between_commas_do_not_hide_rows(save):
    strays = '"red shoes,1\nblue,2\ntv 55",3\nlast,4\n'
    path = save("query,ms\n" + strays)
    with pytest.raises(InputError, match=r"lines 2 to 4.*--quoting none"):
        read(path, "query")
    assert [rows(read(path, "query", quoting=style)) for style in ("none", "double")] == [4, 2]
    assert "look like rows" in notes(read(save("query,ms\n" + FILLER + strays), "query"))


@pytest.mark.parametrize("filler", ["", FILLER], ids=["early", "late"])
def test_backslash_escapes(save, filler):
    chunks = read(save("msg,ms\n" + filler + '"said \\"hi\\" ok",5\n"a \\"b\\", c",6\nplain,7\n'), "msg")
    assert values(chunks, "msg")[-3:] == ['said "hi" ok', 'a "b", c', "plain"]
    assert "backslash" in notes(chunks)


def test_a_backslash_before_a_closing_quote_is_text(save):
    chunks = read(save('dir,n\n"C:\\tmp\\",1\n"D:\\",2\n'), "dir")
    assert (values(chunks, "dir"), notes(chunks)) == (["C:\\tmp\\", "D:\\"], "")


@pytest.mark.parametrize(
    ("content", "last_column"),
    [
        ("user,ms,note\na,1\nb,2\nc,3,slow\nd,4\n", [None, None, "slow", None]),
        ("user,ms,x,note\na,1\nb,2\nc,3\nd,4\n", [None] * 4),
        ("user,note\na\nb\nc,slow\nd\n", [None, None, "slow", None]),
    ],
)
def test_short_rows_lack_their_last_columns(save, content, last_column):
    chunks = read(save(content), "user", "note")
    assert (values(chunks, "user"), values(chunks, "note")) == (list("abcd"), last_column)
    assert "fewer fields" in notes(chunks)


@pytest.mark.parametrize(
    "footer",
    [
        "Total,30\n\nSource: finance\n",
        "TOTAL,30\n,\nPrepared by finance,\n",
        "\nGrand Total,30\nAverage,15\n",
        "-----,--\nSumme:,30\n",
        '"Total","30"\n\n"Source: finance, 2024"',
        "\nSource: finance,\n",
        "\n(2 rows affected)\n",
    ],
)
@pytest.mark.parametrize("filler", ["", FILLER], ids=["small", "large"])
def test_totals_and_notes_below_a_table_are_not_rows(save, filler, footer):
    chunks = read(save("region,sales\n" + filler + "N,10\nS,20\n" + footer), "region")
    assert values(chunks, "region")[-2:] == ["N", "S"]
    assert sum(skip[2] for skip in skips(chunks)) == sum(bool(line.strip(",")) for line in footer.splitlines())


@pytest.mark.parametrize("offset", range(-12, 3, 2))
def test_a_footer_is_found_across_the_end_of_a_block(save, offset):
    body = "N,1\n" * (2**14 - 4) + "S" * (13 + offset) + ",2\n"
    chunks = read(save("region,sales\n" + body + "Total,30\n\nSource: finance\n"), "region")
    assert "Total" not in values(chunks, "region") and rows(chunks) == 2**14 - 3


@pytest.mark.parametrize(
    "body",
    [
        "N,10\nN,5\nSubtotal,15\nS,20\nS,1\nSubtotal,21\nTotal,36\n",
        "N,10\nN,5\nN Total,15\nS,20\nS,1\nS Total,21\nGrand Total,36\n",
        "Total,36\nN,10\nN,5\nS,20\nS,1\n",
    ],
)
def test_totals_amid_the_rows_are_known_by_their_sums(save, body):
    path = save("region,sales\n" + body)
    assert values(read(path, "region"), "region") == list("NNSS")
    assert rows(read(path, "region", keep_totals=True)) == body.count("\n")


def test_a_flag_keeps_a_real_row_named_total(save):
    path = save("brand,n\nShell,10\nBP,20\nTotal,7\n")
    assert skips(read(path, "brand")) == [(None, "row of totals (see --keep-totals)", 1, 4)]
    assert values(read(path, "brand", keep_totals=True), "brand") == ["Shell", "BP", "Total"]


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
    assert rows(read(save(content))) == 3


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
    assert rows(read(save(content))) == 3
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
    assert rows(read(path)) == 3


def test_decimal_commas_are_not_taken_for_the_delimiter_of_a_table_without_a_header(save):
    assert values(read(save("1,5;2,5\n3,2;4,25\n"), "2:number"), "2:number") == [2.5, 4.25]


def test_a_comment_or_a_closing_sentence_is_not_a_short_row(save):
    chunks = read(save("a,b,c\nx,1,2\n# first, second\ny,3,4\nz,5,6\n\nMade on Monday, by a tool\n"), "a")
    assert values(chunks, "a") == ["x", "y", "z"]
    assert [skip[1] for skip in skips(chunks)] == ["comment", "note below the table"]


def test_a_header_above_nothing_but_words_is_said_to_be_a_guess(save):
    assert "--no-header" in notes(read(save("ann,red\nbob,blue\n")))
    assert notes(read(save("name,n\nbob,1\n"))) == ""
