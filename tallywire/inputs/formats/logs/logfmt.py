"""logfmt: lines of `key=value` pairs, where a value with spaces is quoted. Other words are passed over."""

import json
import re
from collections.abc import Collection, Sequence

from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.layout import Layout, holds
from tallywire.inputs.formats.logs.parts import QUOTED, LineByLineParser, is_header, lines_of, spelt_in

NOT_LOGFMT = "line with no key=value pair"

# A pair, with its value still in quotes, or else a word or a quoted text that is no pair.
_TOKEN = re.compile(rf'([\w@][\w.#/@-]*+)=("{QUOTED}"|".*|\S*+)|"{QUOTED}"|\S++')


def _pairs(line: str) -> dict[str, str]:
    pairs = dict(_TOKEN.findall(line))
    pairs.pop("", None)
    return pairs


def _unquote(value: str) -> str:
    if not value.startswith('"'):
        return value
    if len(value) < 2 or not value.endswith('"'):
        return ""  # the line was cut short
    if "\\" not in value:
        return value[1:-1]
    try:
        return str(json.loads(value, strict=False))
    except ValueError:
        return value[1:-1].replace('\\"', '"')


def fits(sample: Sequence[str], wanted: Collection[str]) -> bool:
    """Pairs also turn up in the text of tables and JSON, so there must be several, or the very ones asked for."""
    if sample[0].lstrip().startswith("{") or is_header(sample[0], wanted):
        return False
    counts = [len(_pairs(line)) for line in sample]
    if holds(columns(sample), wanted):
        return True
    return counts[0] >= 2 and 2 * sum(count >= 2 for count in counts) >= len(sample)


def columns(sample: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(key for line in sample for key in _pairs(line)))


class LogfmtParser(LineByLineParser):
    """Splits blocks of logfmt. Of a key that comes twice in a line, the last value counts."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        self._keys = {name: spelt_in(layout.names, name) for name in wanted}

    def parse(self, block: Block) -> Fields:
        texts = lines_of(block)
        records = [_pairs(text) for text in texts]
        fields = Fields({}, [line for line, pairs in enumerate(records) if pairs], len(texts))
        fields.unreadable = [
            (NOT_LOGFMT, line) for line, text in enumerate(texts) if not records[line] and text.strip()
        ]
        for name, key in self._keys.items():
            column = encode([pairs.get(key, "") for pairs in records if pairs])
            column.values[:] = map(_unquote, column.values)
            fields.columns[name] = column
        return fields
