"""The formats of server logs: access logs, W3C logs and logfmt. The reader needs only the names in this file."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from tallywire.inputs.formats.layout import Layout, Opening, find_column
from tallywire.inputs.formats.logs import access, custom, logfmt, w3c
from tallywire.inputs.formats.logs.wrappers import is_about_wrapper, unwrap_line
from tallywire.inputs.formats.parser import Parser

__all__ = ["NAMES", "make_parser", "open_log", "recognise"]


class _Format(NamedTuple):
    """How to tell a format from sample lines, list its columns, check a wanted one, and split it."""

    fits: Callable[[Sequence[str], Collection[str]], bool]
    columns: Callable[[Sequence[str]], list[str]]
    is_always_there: Callable[[str], bool]
    parser: Callable[[Layout, Collection[str]], Parser]


_FORMATS = {
    "w3c": _Format(w3c.fits, w3c.columns, lambda name: False, w3c.W3cParser),
    "access": _Format(access.fits, access.columns, access.is_standard, access.AccessParser),
    "logfmt": _Format(logfmt.fits, logfmt.columns, lambda name: False, logfmt.LogfmtParser),
}
NAMES = tuple(_FORMATS)


def recognise(sample: Sequence[str], wanted: Collection[str]) -> str | None:
    """The format of a log that begins with these lines, or None if it is not a log."""
    if is_about_wrapper(sample, wanted):
        return None
    lines = _unwrapped(sample)
    return next((name for name, known in _FORMATS.items() if lines and known.fits(lines, wanted)), None)


def open_log(
    name: str, text: str, wanted: Collection[str], log_format: str | None = None, declared: bool = False
) -> Opening:
    """The layout of a log. Where the user `declared` its format, a wanted column may first appear later."""
    if log_format is not None and log_format not in access.NICKNAMES:
        layout = Layout(name, list(custom.compile_format(log_format).columns), pattern=log_format)
        make_parser(layout, wanted)
        return Opening(layout)
    known = _FORMATS[name]
    names = known.columns(_unwrapped(text.split("\n")))
    for column in wanted:
        if not declared and not known.is_always_there(column):
            find_column(column, names, f" (if it first appears further on, give --format {name})")
    return Opening(Layout(name, names))


def make_parser(layout: Layout, wanted: Collection[str]) -> Parser:
    if layout.format == "access" and layout.pattern is not None:
        return custom.FormatParser(layout, wanted)
    return _FORMATS[layout.format].parser(layout, wanted)


def _unwrapped(lines: Sequence[str]) -> list[str]:
    return [text for line in lines if (text := unwrap_line(line).strip("\0\ufeff\r")).strip()]
