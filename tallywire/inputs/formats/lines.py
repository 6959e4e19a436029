"""Plain lines: each one that is not blank is a row, with the one column `line`."""

from collections.abc import Collection

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.layout import Layout, find_column
from tallywire.inputs.formats.parser import Parser

NAMES = ["line"]


class LineParser(Parser):
    """Splits blocks of plain lines."""

    def __init__(self, layout: Layout, wanted: Collection[str]) -> None:
        super().__init__(layout)
        for name in wanted:
            find_column(name, NAMES, " (it was read as plain lines; see --format, --delimiter and --log-format)")
        self._wanted = wanted

    def parse(self, block: Block) -> Fields:
        texts = decode(block.data).split("\n")[:-1]
        lines = [line for line, text in enumerate(texts) if text.strip()]
        return Fields({name: encode([texts[line] for line in lines]) for name in self._wanted}, lines, len(texts))
