"""A cursor is plain data that says where reading stopped and what had been learnt by then.

It names a place by content, not by inode, so a file that was copied, moved or gzipped since can still be resumed.
"""

import os
from dataclasses import asdict
from typing import Any, NamedTuple

from tallywire.errors import InputError
from tallywire.inputs.formats.layout import Layout
from tallywire.inputs.options import ReadOptions

VERSION = 1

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

    def dump(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "position": self.position,
            "layout": self.layout and asdict(self.layout),
            "opened": self.opened,
            "learnt": {name: dict(habits) for name, habits in self.learnt.items()},
        }


def load(cursor: dict[str, Any], options: ReadOptions) -> Saved:
    """Check a cursor, and that the options do not contradict it."""
    try:
        if cursor["version"] != VERSION:
            raise InputError(f"its saved position has version {cursor['version']!r}, and only {VERSION} can be read")
        layout = Layout(**cursor["layout"]) if cursor["layout"] else None
        saved = Saved(cursor["position"], layout, cursor["opened"], dict(cursor["learnt"]))
        if not all(isinstance(saved.position[key], kind) for key, kind in _POSITION.items()):
            raise TypeError
    except (KeyError, TypeError, ValueError):
        raise InputError("its saved position is damaged") from None
    if layout is not None:
        if options.format and options.format.replace("tsv", "csv") != layout.format:
            raise InputError(f"it was read as {layout.format} so far, and cannot go on with --format {options.format}")
        if options.delimiter and options.delimiter != layout.delimiter:
            raise InputError(f"it was read with another delimiter so far than --delimiter {options.delimiter!r}")
    return saved


def find_renamed(path: str, inode: int | None) -> str | None:
    """Where in its directory a file has gone that was rotated while nobody was reading it."""
    try:
        with os.scandir(os.path.dirname(os.path.realpath(path))) as entries:
            return next((entry.path for entry in entries if entry.inode() == inode and entry.is_file()), None)
    except OSError:
        return None
