"""What a table's quotes mean, and which of its lines are totals."""

import pytest

from tallywire.errors import InputError
from tests.inputs.support import count_rows, notes, read, skips, values


def test_total_is_an_item_when_other_rows_have_it(save):
    assert values(read(save("brand,n\nTotal,1\nShell,2\nTotal,3\n"), "brand"), "brand") == ["Total", "Shell", "Total"]


FILLER = "".join(f"k{n % 7},{n}\n" for n in range(20_000))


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
    assert [count_rows(read(path, "query", quoting=style)) for style in ("none", "double")] == [4, 2]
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
    assert "Total" not in values(chunks, "region") and count_rows(chunks) == 2**14 - 3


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
    assert count_rows(read(path, "region", keep_totals=True)) == body.count("\n")


def test_a_flag_keeps_a_real_row_named_total(save):
    path = save("brand,n\nShell,10\nBP,20\nTotal,7\n")
    assert skips(read(path, "brand")) == [(None, "row of totals (see --keep-totals)", 1, 4)]
    assert values(read(path, "brand", keep_totals=True), "brand") == ["Shell", "BP", "Total"]
