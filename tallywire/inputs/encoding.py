"""Tell how a file spells its characters and ends its lines, and respell it as UTF-8 with line feeds.

Only what a file marks is detected here: a byte-order mark, or the zero bytes of UTF-16. Bytes that do not decode stay
invalid in the result. They spoil only the values that hold them, unless `code_page` can make sense of those.
"""

import codecs
import re
from typing import NamedTuple

from tallywire.errors import InputError

from ..limits import FIRST_BLOCK_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"PAR1\x15": "Parquet, which is read from its end; give the path of the plain file, not a pipe",
    b"%PDF-": "a PDF document",
    **dict.fromkeys((b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ"), "compressed twice; unpack it once"),
    **{b"BZh%d1AY" % level: "compressed twice; unpack it once" for level in range(1, 10)},
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")
_SWAP_LINE_ENDS = bytes.maketrans(b"\r\n", b"\n\r")
_KEEP_INVALID = "tallywire-keep-invalid"

# The built-in surrogateescape gives up on bad UTF-16, whose bytes can be below 128.
codecs.register_error(_KEEP_INVALID, lambda error: ("\udcff", getattr(error, "end", 0)))


class Spelling(NamedTuple):
    """A codec with a fixed byte order, and the character that ends a line."""

    codec: str
    newline: str

    def to_utf8(self, raw: bytes) -> bytes:
        if self.codec != "utf-8":
            raw = raw.decode(self.codec, _KEEP_INVALID).encode("utf-8", "surrogateescape")
        return raw.translate(_SWAP_LINE_ENDS) if self.newline == "\r" else raw


def decode(utf8: bytes) -> str:
    """Decode, leaving a lone surrogate for each invalid byte."""
    return utf8.decode("utf-8", "surrogateescape")


def codec_for(declared: str) -> str:
    """The one name that we use for what --encoding names."""
    name = codecs.lookup(declared).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def detect_spelling(head: bytes, declared: str | None, whole: bool) -> tuple[Spelling, int] | None:
    """The spelling of a file that starts with `head`, and the length of its mark. None if it is too early to say."""
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"not a text file: it is {what}")
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    if mark:
        codec = _MARKS[mark]
    elif declared is None or codecs.lookup(declared).name == "utf-16":
        codec = _unmarked_utf16(head) or codec_for(declared or "utf-8")
    else:
        codec = codec_for(declared)
    text = head[len(mark) :].decode(codec, "replace")
    if not whole and len(head) < FIRST_BLOCK_BYTES and "\n" not in text and "\r" not in text[:-1]:
        return None
    if declared is None and _is_binary(text):
        raise InputError("not a text file: it holds binary data (if it is text, name its --encoding)")
    lone_returns = text[:-1].count("\r") - text.count("\r\n")
    return Spelling(codec, "\r" if lone_returns > text.count("\n") else "\n"), len(mark)


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 8 > len(head) and min(even, odd) * 8 < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_binary(text: str) -> bool:
    # Zeros alone prove little: fixed-width exports pad their values with them.
    controls = len(_CONTROL.findall(text))
    if "\0" in text and not text.strip("\0"):
        return True
    return controls * 50 > len(text) and ("\ufffd" in text or "\0" in text)
