"""Plain lines, and that the fast paths give what the exact ones give: values, skips, notes and refusals."""

import json
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tallywire.errors import InputError
from tallywire.inputs.formats import table
from tallywire.inputs.formats.jsonl import JsonParser
from tallywire.inputs.formats.table import TableParser
from tests.inputs.support import notes, read, skips, values


def test_plain_lines(save):
    path = save(b"one, two\n\n three \r\nbad \xff\nlast", "notes.txt")
    chunks = read(path, "line")
    assert values(chunks, "line") == ["one, two", "three", None, "last"]
    assert skips(chunks) == [("line", "not valid text (see --encoding)", 1, 4)]
    assert sum(chunk.rows for chunk in read(path)) == 4


EXAMPLES = settings(max_examples=250, deadline=None, derandomize=True, database=None)

SPECS = st.sampled_from(
    [["a"], ["b"], ["a", "b"], [], ["b:number"], ["a", "b:number"], ["b", "b:number"], ["b:weight"], ["a:number"]]
)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("agreement")


def outcome(path, specs, options):
    try:
        chunks = read(path, *specs, **options)
    except InputError as error:
        return str(error)
    found = [values(chunks, spec) for spec in specs]
    return sum(chunk.rows for chunk in chunks), found, sorted(skips(chunks), key=repr), notes(chunks)


def assert_agree(parser, path, specs, **options):
    with mock.patch.object(parser, "parse_fast", return_value=None):
        exact = outcome(path, specs, options)
    assert outcome(path, specs, options) == exact
    if parser is TableParser:
        with mock.patch.object(table, "_has_arrow", return_value=False):
            assert outcome(path, specs, options) == exact


ORDINARY = st.sampled_from(["x", "1", "25", "1.5", "1.250", "-3", "1e3", "NA", "", '"q"', '"p,q"', '"u""v"', '"7"'])

ODD_VALUES = ["a", "b", " ", "0x1F", "+4", " 5", "inf", "nan", ".5", "5.", "12ms", "é", "---", "Total", "3-", "1_0"]

ODD_MARKS = ['""', '"', 'w"', ' "s,t"', '"m\nn"', '"a"b', '"\\""', "\r", "\x1a", "\ufeff", "\0"]

ODD = st.sampled_from(ODD_VALUES + ODD_MARKS)

CELLS = st.one_of(ORDINARY, ORDINARY, ORDINARY, ODD)

ROWS = st.one_of(*[st.lists(CELLS, min_size=3, max_size=3)] * 5, st.just([]), st.lists(CELLS, max_size=4))


@EXAMPLES
@given(
    st.lists(ROWS, min_size=1, max_size=4),
    SPECS,
    st.sampled_from(",\t;"),
    st.sampled_from(["\n", "\r\n", "\r\r\n"]),
    st.sampled_from([{}, {"decimal": "."}, {"quoting": "none"}, {"quoting": "backslash"}]),
)
def test_tables(directory, rows, specs, gap, line_end, options):
    path = directory / "table.csv"
    path.write_bytes("".join(gap.join(row) + line_end for row in [["a", "b", "c"], *rows]).encode())
    assert_agree(TableParser, path, specs, header_line=1, delimiter=gap, **options)


JSON_VALUES = st.sampled_from(
    [
        *["1", "25", "1.50", "-2e3", "1E400", "12345678901234567890123", "null", "true", "NaN", "[1]", "{}", '{"a":1}'],
        '"x"',
        '"2,5"',
        '""',
        '"\\u00e9"',
        '"\\udcff"',
        '"12ms"',
        '"\t"',
    ]
)

OBJECTS = st.lists(st.tuples(st.sampled_from(["a", "b", "a", "b", "B", "c"]), JSON_VALUES), max_size=3).map(
    lambda members: "{" + ", ".join(f"{json.dumps(key)}: {value}" for key, value in members) + "}"
)

LINES = st.one_of(*[OBJECTS] * 6, st.sampled_from(["", " ", "{}{}", '{"a":', "{}}", "[1]", '{"a": 1},', ' {"b": 2} ']))


@EXAMPLES
@given(st.lists(LINES, min_size=1, max_size=4), st.one_of(SPECS, st.just(["b.a"]), st.just(["b.a:number", "b.0"])))
def test_json_lines(directory, lines, specs):
    path = directory / "rows.jsonl"
    path.write_text(
        '{"a": "x", "b": 1, "b.a": 1, "b.0": 1}\n' * (len(lines) % 2) + "".join(line + "\n" for line in lines)
    )
    assert_agree(JsonParser, path, specs, format="jsonl")


@pytest.mark.parametrize(
    ("parser", "content"),
    [
        (TableParser, 'a,b\r\n"x, y",1.5\r\n\r\n,\r\n  \r\nz,\r\n'),
        (TableParser, "a,b,c,d\nx,1\ny,2\n"),
        (JsonParser, '[\n {"a": "x",\n  "b": 1},\n {"a": "y"}\n]\n'),
        (JsonParser, '{"a": "x", "b": 1.5}\n\n{"a": 7}\r\n{"a": 1.50, "B": "2"}\n'),
    ],
)
def test_ordinary_blocks_and_blank_lines_do_take_the_fast_path(save, parser, content):
    with mock.patch.object(parser, "parse", side_effect=AssertionError):
        assert read(save(content, "data"), "a", "b:number")[0].rows > 1
