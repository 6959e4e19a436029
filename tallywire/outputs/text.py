"""Users' text stays text: nothing in it may move the cursor, start a line or reorder its neighbours."""

import json
import unicodedata
from typing import Any

_JOINERS = "\u200c\u200d"  # invisible, but part of ordinary Persian words and of emoji


def printable(text: str) -> str:
    """The text on one line, with control and format characters spelt as escapes. Applying it twice changes nothing."""
    return text if text.isprintable() else "".join(map(_visible, text))


def _visible(char: str) -> str:
    if char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs":
        return char
    return char.encode("unicode_escape").decode()


def shortened(text: str, most: int) -> str:
    """At most `most` characters. The middle goes, because paths and URLs often differ only at their ends."""
    if len(text) <= most:
        return text
    tail = (most - 1) // 3
    return f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def shown(item: Any, most: int = 48) -> str:
    """An item, label or name for one cell. Quotes appear only where there would be nothing to see."""
    if not isinstance(item, str) or not item or item != item.strip(" "):
        item = json.dumps(item, ensure_ascii=False, default=str)
    return shortened(printable(item), most)
