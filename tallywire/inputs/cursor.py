"""A cursor is plain data that says where reading stopped and what had been learnt by then.

It names a place by content, not by inode, so a file that was copied, moved or gzipped since can still be resumed.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

from tallywire.errors import InputError
from tallywire.inputs.formats.layout import Layout
from tallywire.inputs.options import ReadOptions

VERSION = 1

_READ_AS = {"tsv": "csv", "json": "jsonl"}
_POSITION = {
    "offset": int,
    "line": int,
    "inside": str | None,
    "spelling": list,
    "fingerprint": str,
    "inode": int | None,
}


class Saved(NamedTuple):
    """`opened` is false until this file's header is read; any layout is then that of the file that it replaced."""

    position: dict[str, Any]
    layout: Layout | None
    opened: bool
    learnt: dict[str, dict[str, str]]


def dump(
    position: dict[str, Any], layout: Layout | None, opened: bool, learnt: dict[str, dict[str, str]]
) -> dict[str, Any]:
    return {
        "version": VERSION,
        "position": position,
        "layout": layout and asdict(layout),
        "opened": opened,
        "learnt": {name: dict(habits) for name, habits in learnt.items() if habits},
    }


def load(cursor: dict[str, Any], options: ReadOptions) -> Saved:
    """Check a cursor, and that the options do not contradict it."""
    try:
        if cursor["version"] != VERSION:
            raise InputError(f"its saved position has version {cursor['version']!r}, and only {VERSION} can be read")
        layout = Layout(**cursor["layout"]) if cursor["layout"] else None
        learnt = {name: dict(habits) for name, habits in dict(cursor["learnt"]).items()}
        saved = Saved(cursor["position"], layout, cursor["opened"], learnt)
        if not all(isinstance(saved.position[key], kind) for key, kind in _POSITION.items()):
            raise TypeError
    except (KeyError, TypeError, ValueError):
        raise InputError("its saved position is damaged") from None
    if layout is not None:
        if options.format and _READ_AS.get(options.format, options.format) != layout.format:
            raise InputError(f"it was read as {layout.format} so far, and cannot go on with --format {options.format}")
        if options.delimiter and options.delimiter != layout.delimiter:
            raise InputError(f"it was read with another delimiter so far than --delimiter {options.delimiter!r}")
    return saved
