"""Find a log's rotated files in its directory, and put them in the order in which they were written.

Rotation adds a number or a date to the name: `app.log.2.gz`, `app.log-20240131`, `app-2024-01-31.log`. Names give the
order where they can, because compressing or copying a file may change its time.
"""

import contextlib
import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_COMPRESSED = re.compile(r"\.(?:gz|bz2|xz|zst|zstd)$")
_STAMP = r"[._-](\d[\dTZ._:-]*?)"

# No count of rotations has this many digits, and no date has fewer.
_DATE_DIGITS = 6


class Naming(NamedTuple):
    """How a rotated file's name was made: whether it keeps the log's whole name, and whether it adds a date."""

    appended: bool
    dated: bool

    @property
    def is_certain(self) -> bool:
        """`app-2.log` may as well be another program's log as an old `app.log`."""
        return self.appended or self.dated


class Sibling(NamedTuple):
    """A file that may once have been the log. `naming` is None if its name does not show that."""

    path: str
    inode: int
    size: int
    modified_ns: int
    naming: Naming | None
    stamp: tuple[int, ...]

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def is_compressed(self) -> bool:
        return _COMPRESSED.search(self.path) is not None

    @property
    def is_rotated(self) -> bool:
        return self.naming is not None and self.naming.is_certain


def find_siblings(path: str, inode: int | None) -> list[Sibling]:
    """The files beside a log whose names begin like its own, and the one with this inode, oldest first."""
    directory, real_name = os.path.split(os.path.realpath(path))
    names = (real_name, os.path.basename(path))
    stems = tuple(os.path.splitext(name)[0] for name in names)
    found: dict[str, Sibling] = {}
    with contextlib.suppress(OSError), os.scandir(directory) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if entry.name == real_name or not (entry.name.startswith(stems) or entry.inode() == inode):
                continue
            plain_name = _COMPRESSED.sub("", entry.name)
            # While a file is being compressed, it is the plain one that is whole.
            if plain_name in found or not entry.is_file(follow_symlinks=False):
                continue
            with contextlib.suppress(FileNotFoundError):
                status = entry.stat()
                naming, stamp = _read_name(plain_name, names)
                found[plain_name] = Sibling(
                    entry.path, status.st_ino, status.st_size, status.st_mtime_ns, naming, stamp
                )
    return sorted(found.values(), key=lambda sibling: sibling.modified_ns)


def _read_name(name: str, log_names: Sequence[str]) -> tuple[Naming | None, tuple[int, ...]]:
    for log_name in log_names:
        stem, extension = map(re.escape, os.path.splitext(log_name))
        for appended, pattern in ((True, stem + extension + _STAMP), (False, f"{stem}{_STAMP}(?:{extension})?")):
            if match := re.fullmatch(pattern, name):
                numbers = re.findall(r"\d+", match[1])
                return Naming(appended, len("".join(numbers)) >= _DATE_DIGITS), tuple(map(int, numbers))
    return None, ()


def written_after(siblings: Sequence[Sibling], last_read: Sibling | None, modified_ns: int) -> list[Sibling]:
    """The rotated files that follow the one last read, in order. If that is gone, its time has to serve."""
    naming = last_read.naming if last_read else None
    later = [
        sibling
        for sibling in siblings
        if sibling.is_rotated and sibling.naming != naming and sibling != last_read
        if sibling.modified_ns > modified_ns
    ]
    if last_read is not None and naming is not None:
        family = _in_order([sibling for sibling in siblings if sibling.naming == naming])
        later += family[family.index(last_read) + 1 :]
    if len({sibling.naming for sibling in later}) > 1:
        return sorted(later, key=lambda sibling: sibling.modified_ns)
    return _in_order(later)


def count_missing(earlier: Sibling, later: Sibling) -> int:
    """How many numbered files should lie between these two."""
    if earlier.naming is None or earlier.naming != later.naming or earlier.naming.dated:
        return 0
    return max(abs(earlier.stamp[0] - later.stamp[0]) - 1, 0)


def _in_order(family: Sequence[Sibling]) -> list[Sibling]:
    ascending = sorted(family, key=lambda sibling: sibling.stamp)
    if not family or (family[0].naming and family[0].naming.dated) or _counts_upward(ascending):
        return ascending
    return ascending[::-1]


def _counts_upward(ascending: Sequence[Sibling]) -> bool:
    """Most tools give the newest file the number 1, but log4j gives it the highest. Only the times can tell."""
    steps = [
        later.modified_ns - earlier.modified_ns
        for earlier, later in pairwise(ascending)
        if earlier.is_compressed == later.is_compressed
    ]
    return bool(steps) and min(steps) > 10**9
