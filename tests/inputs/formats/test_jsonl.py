"""JSON Lines."""

import pytest

from tests.inputs.support import JSON_LINES, read, skips, values


@pytest.mark.parametrize("name", ["events.jsonl", "events.log"])
def test_json_lines(save, name):
    specs = ["req.path", "req.ms", "req.ms:number", "tags.0", "k.dot", "id"]
    chunks = read(save(JSON_LINES, name), *specs)
    assert [values(chunks, spec) for spec in specs] == [
        ["/a", "/b", None],
        ["1.50", "2", "NaN"],
        [1.5, 2, None],
        ["x", None, None],
        ["true", None, None],
        ["12345678901234567890", None, None],
    ]
    assert (None, "not a JSON object", 2, 5) in skips(chunks)
    assert ("id", "an object or array, not one value", 1, 4) in skips(chunks)


def test_json_numbers_ignore_the_decimal_flag(save):
    chunks = read(save('{"v": 1.234}\n{"v": "2,5"}\n', "a.jsonl"), "v:number", decimal=",")
    assert values(chunks, "v:number") == [1.234, 2.5]


def test_a_rare_json_key_is_found(save):
    path = save('{"a": "%s"}\n' % ("x" * 200) * 1000 + '{"error": "E"}\n', "a.jsonl")
    assert values(read(path, "error"), "error")[-2:] == [None, "E"]


def test_deep_json_is_one_bad_line(save):
    chunks = read(save('{"a": 1}\n' + '{"a":' * 50_000 + "\n", "a.jsonl"), "a")
    assert skips(chunks) == [(None, "not a JSON object", 1, 2)]


@pytest.mark.parametrize("prefix", ["web  | ", "Mar 13 10:00:00 web1 app[7]: ", "2024-03-13T10:00:00Z\t"])
def test_json_after_a_prefix(save, prefix):
    path = save("".join(f'{prefix}{{"path":"/{name}"}}\n' for name in "abc"), "compose.txt")
    assert values(read(path, "path"), "path") == ["/a", "/b", "/c"]
    assert sum(chunk.rows for chunk in read(path)) == 3


def test_a_table_with_a_column_of_json_is_a_table(save):
    assert values(read(save('id|body\n1|{"a":1}\n2|{"a":2}\n', "t"), "id"), "id") == ["1", "2"]
