"""Read a table that is not UTF-8 as Excel on Windows saves it in western Europe and the Americas: in cp1252.

Text in a code page is hardly ever valid UTF-8, so each value speaks for itself. Code pages do look alike, though. A
value that makes no sense in cp1252 is a sign of another one, and that is never guessed.
"""

import re

from tallywire.inputs.evidence import Ambiguous, Cells, are_strays
from tallywire.inputs.model import Text

NOTE = "text that is not UTF-8 was read as cp1252, the Western code page of Windows (see --encoding)"

_INVALID_BYTE = re.compile("[\udc80-\udcff]")

# What other scripts, the letters of central Europe and DOS, and a cut UTF-8 character turn into.
_NONSENSE = re.compile(
    r"[^\0-\x7f]{4}|(?<![a-z])ÿ|[ƒˆ˜¤¦¨¬¯¸]|[‚„†‡‰‹›£¥¹³¼¾Ÿ][a-zß-ÿ]|[a-z][ŸŠŽŒ‹›¹¥„]|[ÂÃ][^A-Z]|[ÂÃ]$"
)


def as_western(spelling: str) -> str:
    """The text as cp1252, if it is not UTF-8 and makes sense so. Otherwise it stays as it is."""
    if spelling.isascii() or not _INVALID_BYTE.search(spelling):
        return spelling
    try:
        western = spelling.encode("utf-8", "surrogateescape").decode("cp1252")
    except UnicodeError:
        return spelling
    return spelling if _NONSENSE.search(western) else western


class CodePageReader:
    """Respells the values of one input. `is_used` says that some needed it."""

    def __init__(self) -> None:
        self.is_used = False
        self._sensible = 0
        self._senseless = 0

    def respell(self, name: str, cells: Cells, is_strict: bool) -> Cells:
        """If it `is_strict`, raise where more than a few values seem to be in another code page."""
        spellings = cells.text.values
        if all(map(str.isascii, spellings)):
            return cells
        respelt = list(map(as_western, spellings))
        self.is_used |= respelt != spellings
        senseless = [index for index, text in enumerate(respelt) if _INVALID_BYTE.search(text)]
        self._senseless += len(senseless) if is_strict else 0
        self._sensible += sum(not text.isascii() for text in respelt) - len(senseless)
        if senseless and is_strict and not are_strays(self._senseless, self._sensible):
            example = cells.example(senseless[0])
            advice = "name the file's code page, as in --encoding cp1251, or skip such values with --encoding utf-8"
            shown = example._replace(text=_INVALID_BYTE.sub("?", example.text))
            raise Ambiguous(name, shown, f"is not valid UTF-8; {advice}")
        return Cells(Text(cells.text.codes, respelt), cells.lines, cells.first_line)
