"""What the reader asks of a format."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields
from tallywire.inputs.formats.layout import Layout

from ...limits import MAX_BLOCK_BYTES


class Parser(ABC):
    """Splits the blocks of one file.

    layout: may change as the file goes on.
    notes: what was assumed. The reader takes them away.
    units: the unit of each wanted column whose bare numbers have a known one.
    """

    largest_block = MAX_BLOCK_BYTES

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.notes: list[str] = []
        self.units: dict[str, str] = {}

    @abstractmethod
    def parse(self, block: Block) -> Fields:
        """The fields of a block, line by line."""

    def parse_fast(self, block: Block, numbers: Mapping[str, type]) -> Fields | None:
        """The same fields sooner, or None if there is no faster way for this block.

        A column in `numbers` may come as floats. Where its type is int, a value must not be one that has two
        readings, as 1.250 has in a table.
        """
        return None
