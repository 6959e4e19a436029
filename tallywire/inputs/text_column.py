"""Read a column of items."""

import re
import unicodedata

import numpy as np

from tallywire.inputs.evidence import MISSING, NOT_SCALAR, NOT_TEXT, Cells, ColumnReader, Faults
from tallywire.inputs.fields import NESTED
from tallywire.inputs.model import Text
from tallywire.inputs.numbers import is_missing

from ..limits import ITEM_BYTES

TEXT_TOO_LONG = f"text longer than {ITEM_BYTES:,} bytes"

_SURROGATE = re.compile("[\ud800-\udfff]")


def why_no_value(spelling: str) -> str | None:
    """Why this can be neither a number nor a time, whatever the column's habits."""
    if is_missing(spelling):
        return MISSING
    return _why_not_text(spelling)


def _why_not_text(spelling: str) -> str | None:
    if spelling == NESTED:
        return NOT_SCALAR
    return NOT_TEXT if _SURROGATE.search(spelling) else None


class TextReader(ColumnReader):
    """Items are taken as they are spelt, so there is nothing to decide."""

    def read(self, cells: Cells) -> tuple[Text, Faults]:
        raw = cells.text
        stripped = list(map(str.strip, raw.values))
        if "\0" in "".join(stripped):
            # Fixed-width exports pad their values with zeros.
            stripped = [item.rstrip("\0").strip() for item in stripped]
        if _are_clean(stripped):
            return Text(raw.codes, stripped), {}
        items: dict[str, int] = {}
        codes: list[int] = []
        faults: Faults = {}
        for index, item in enumerate(stripped):
            size = len(item)
            fault = None
            if not item.isascii() and not (fault := _why_not_text(item)):
                # The two ways to store an accent look the same, and must not be two items.
                item = unicodedata.normalize("NFC", item)
                size = len(item.encode())
            if fault is None and 0 < size <= ITEM_BYTES:
                codes.append(items.setdefault(item, len(items)))
            else:
                codes.append(-1)
                faults.setdefault(fault or (TEXT_TOO_LONG if size else MISSING), []).append(index)
        return Text(np.array(codes, np.int32).take(raw.codes), list(items)), faults


def _are_clean(items: list[str]) -> bool:
    """Whether all are usable and distinct, as is usual. No Python code runs for each item."""
    if not all(items) or not all(map(str.isascii, items)):
        return False
    return max(map(len, items), default=0) <= ITEM_BYTES and len(set(items)) == len(items)
