"""Read the files that a log has been, one after another, and say what rotation has put out of reach.

Rotation adds a number or a date to the name: `app.log.2.gz`, `app.log-20240131`, `app-2024-01-31.log`. Names give the
order where they can, because compressing or copying a file may change its time. A place in a file is recognised by
content, so the file may have been renamed, copied or compressed. Inodes and times only say where to look first.

The reader uses only `FileSequence`, which comes last.
"""

import contextlib
import os
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

from ..errors import InputError
from ..limits import FINGERPRINT_BYTES, POLL_SECONDS
from .feed import Feed
from .source import ByteStream, FileStream, Source, open_stream

# A feed's position, with its file's `modified_ns` and `unread` bytes. Those of the first release lack these two.
Position = dict[str, Any]


# Listing a log's rotated files, and putting them in order.


_COMPRESSED = re.compile(r"\.(?:gz|bz2|xz|zst|zstd)$")
_STAMP = r"[._-](\d[\dTZ._:-]*?)"

# No count of rotations has this many digits, and no date has fewer.
_DATE_DIGITS = 6


class NameScheme(NamedTuple):
    """A name scheme is how rotation named a file: whether it kept the log's whole name, and whether it added a date."""

    appended: bool
    dated: bool

    @property
    def is_certain(self) -> bool:
        """`app-2.log` may as well be another program's log as an old `app.log`."""
        return self.appended or self.dated


class Sibling(NamedTuple):
    """A sibling is a file that may once have been the log. `naming` is None if its name does not show that."""

    path: str
    inode: int
    size: int
    modified_ns: int
    naming: NameScheme | None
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


def _find_siblings(path: str, inode: int | None) -> list[Sibling]:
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


def _read_name(name: str, log_names: Sequence[str]) -> tuple[NameScheme | None, tuple[int, ...]]:
    for log_name in log_names:
        stem, extension = map(re.escape, os.path.splitext(log_name))
        for appended, pattern in ((True, stem + extension + _STAMP), (False, f"{stem}{_STAMP}(?:{extension})?")):
            if match := re.fullmatch(pattern, name):
                numbers = re.findall(r"\d+", match[1])
                return NameScheme(appended, len("".join(numbers)) >= _DATE_DIGITS), tuple(map(int, numbers))
    return None, ()


def _written_after(siblings: Sequence[Sibling], last_read: Sibling | None, modified_ns: int) -> list[Sibling]:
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


def _count_missing(earlier: Sibling, later: Sibling) -> int:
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


# The two kinds of file that a log is read from.


class RotatedSource(Source):
    """A rotated source is an old file of a log. Damage ends only this file, and `damage` then says what it was."""

    def __init__(self, stream: ByteStream, name: str) -> None:
        super().__init__(stream)
        self.damage: str | None = None
        self._name = name

    def read(self, size: int) -> bytes:
        if self.ended:
            return b""
        try:
            data = super().read(size)
        except InputError as error:
            self.damage = f"{self._name} could not be read to its end: {error}"
            self.ended = True
            data = b""
        self.stream.rotated = self.ended
        return data


class LiveSource(Source):
    """A live source is the file under the log's own name.

    If it is truncated, reading goes on in its `copy`, or else it is `lost`.
    """

    def __init__(self, stream: ByteStream, find_copy: Callable[[FileStream], RotatedSource | None]) -> None:
        super().__init__(stream)
        self.copy: RotatedSource | None = None
        self.lost = False
        self._find_copy = find_copy

    def read(self, size: int) -> bytes:
        if self.copy is None:
            data = super().read(size)
            if self.lost or not (self.ended and isinstance(self.stream, FileStream) and self.stream.truncated):
                return data
            self.copy = None if self.compressed else self._find_copy(self.stream)
            if self.copy is None:
                self.lost = True
                return b""
            self.stream.close()
            self.stream = self.copy.stream
        data = self.copy.read(size)
        self.ended = self.copy.ended
        return data


# Finding a place again, and the file that comes after it.


class NextFile(NamedTuple):
    """The next rotated file, if there is one, with a sentence for each that had to be passed over."""

    feed: Feed | None
    gaps: list[str]


class SiblingSearch:
    """A sibling search is a way to find places in the files beside one log.

    Whoever is given a feed or a source must close its stream.
    """

    def __init__(self, path: str, follow: bool, stop: threading.Event, make_feed: Callable[[Source], Feed]) -> None:
        self._path = path
        self._follow = follow
        self._stop = stop
        self._make_feed = make_feed

    def siblings(self, inode: int | None) -> list[Sibling]:
        siblings = _find_siblings(self._path, inode)
        # Without --follow the name may be that of an old file, whose neighbours are other inputs.
        return siblings if self._follow else [sibling for sibling in siblings if sibling.is_rotated]

    def has_moved(self, siblings: Sequence[Sibling], inode: int | None) -> bool:
        """Whether a rotation since this listing has given any name to another file."""
        before, now = ({(file.path, file.inode) for file in files} for files in (siblings, self.siblings(inode)))
        return before != now

    def feed_at(self, position: Position) -> Feed | None:
        """A feed that stands at this place of a rotated file."""
        for siblings in self._listings(position["inode"]):
            for sibling in _candidates(siblings, position):
                if feed := self._restored(sibling, position):
                    return feed
        return None

    def rival_at(self, position: Position) -> Feed | None:
        """The same, for a place that also fits the log itself, as the end of a table's header fits all its files."""
        for sibling in self.siblings(None):
            is_rival = sibling.is_rotated and _is_since(sibling, position["modified_ns"])
            if is_rival and not self._is_copy_of_log(sibling) and (feed := self._restored(sibling, position)):
                return feed
        return None

    def copy_of(self, cut: FileStream) -> RotatedSource | None:
        """The copy that was made of a file before it was truncated, at the place where reading had got to."""
        for siblings in self._listings(None):
            for sibling in siblings:
                if _is_since(sibling, cut.status.st_mtime_ns) and (copy := self._source_at(sibling, cut)):
                    return copy
        return None

    def after(self, position: Position, siblings: Sequence[Sibling]) -> NextFile:
        """The first file with something to read, after the one that `position` is in."""
        previous = self._locate(position, siblings)
        modified_ns = max(position["modified_ns"], previous.modified_ns if previous else 0)
        gaps = []
        for sibling in _written_after(siblings, previous, modified_ns):
            if previous is not None and (missing := _count_missing(previous, sibling)):
                gaps.append(f"rotated files are missing between {previous.name} and {sibling.name}: {missing:,}")
            previous = sibling
            try:
                # No place in an empty file could be recognised later.
                if not self._is_empty(sibling) and not self._is_copy_of_log(sibling):
                    return NextFile(self._feed(sibling), gaps)
            except OSError as error:
                gaps.append(f"{sibling.name} ({sibling.size:,} bytes) could not be read: {error.strerror}")
        return NextFile(None, gaps)

    def _listings(self, inode: int | None) -> Iterator[list[Sibling]]:
        """A listing, and a new one for as long as rotation has outdated the last."""
        while not self._stop.is_set():
            siblings = self.siblings(inode)
            yield siblings
            if not self.has_moved(siblings, inode):
                return

    def _locate(self, position: Position, siblings: Sequence[Sibling]) -> Sibling | None:
        """The present name of a file. The position has an inode only while that is open, and so is no other's."""
        for sibling in _candidates(siblings, position):
            if sibling.inode == position["inode"]:
                return sibling
            if position["offset"] and (feed := self._restored(sibling, position)):
                feed.source.stream.close()
                return sibling
        return None

    def _source(self, sibling: Sibling, follow: str | None = None) -> RotatedSource:
        return RotatedSource(open_stream(sibling.path, self._stop, follow), sibling.name)

    def _feed(self, sibling: Sibling) -> Feed:
        # The writer of the file that was renamed last may not have let go of it yet.
        may_grow = not sibling.is_compressed and [sibling] == self.siblings(sibling.inode)[-1:]
        return self._make_feed(self._source(sibling, self._path if self._follow and may_grow else None))

    def _restored(self, sibling: Sibling, position: Position) -> Feed | None:
        with suppress(OSError):
            feed = self._feed(sibling)
            if feed.restore(position):
                return feed
            feed.source.stream.close()
        return None

    def _source_at(self, sibling: Sibling, cut: FileStream) -> RotatedSource | None:
        with suppress(OSError):
            source = self._source(sibling)
            if source.skip(cut.position) == cut.edges:
                return source
            source.stream.close()
        return None

    def _is_empty(self, sibling: Sibling) -> bool:
        source = self._source(sibling)
        with closing(source.stream):
            return not source.read(1) and source.damage is None

    def _is_copy_of_log(self, sibling: Sibling) -> bool:
        """Whether the log still holds all of this file, which is then a backup, or a copy that awaits truncation."""
        size = min(sibling.size, FINGERPRINT_BYTES)
        with suppress(OSError), open(self._path, "rb") as log, open(sibling.path, "rb") as copy:
            places = (0, sibling.size - size)
            return all(os.pread(log.fileno(), size, at) == os.pread(copy.fileno(), size, at) for at in places)
        return False


def _is_since(sibling: Sibling, modified_ns: int) -> bool:
    """Whether a file was written at this time or later. Some compressors keep only whole seconds or microseconds."""
    return sibling.modified_ns >= modified_ns or any(
        sibling.modified_ns == modified_ns // step * step for step in (10**3, 10**9)
    )


def _candidates(siblings: Sequence[Sibling], position: Position) -> list[Sibling]:
    """The files that may hold a place, the likeliest first. Old ones are spared, as each has to be decompressed."""
    if "modified_ns" in position:
        candidates = [sibling for sibling in siblings if _is_since(sibling, position["modified_ns"])]
        # When logrotate compresses a copy, it sets its time back to the original's. A header alone would fit any file.
        if position["line"] > 2:
            candidates += [sibling for sibling in siblings if sibling not in candidates][-1:]
    else:
        candidates = list(reversed(siblings))
    return sorted(candidates, key=lambda sibling: (sibling.inode != position["inode"], not sibling.is_rotated))


# Moving from each file to the next.


class FileSequence:
    """A file sequence is all the files of one input, in the order in which they were written.

    `feed` reads the present one, and `gaps` has a sentence for each loss. The directory is listed anew at each step,
    since rotation goes on.
    """

    feed: Feed

    def __init__(self, path: str, follow: bool, stop: threading.Event, make_feed: Callable[[Source], Feed]) -> None:
        self.gaps: list[str] = []
        self._path = path
        self._follow = follow
        self._stop = stop
        self._make_feed = make_feed
        self._search = SiblingSearch(path, follow, stop, make_feed)
        self._is_open = False
        self._end_of_last_file: Position | None = None
        self._known_siblings: list[Sibling] = []

    def open(self, position: Position | None) -> bool:
        """Start reading. True if that is at `position`, and False if it is at the beginning of a file."""
        try:
            self._use(self._live_feed())
        except FileNotFoundError:
            if position is None or not self._use(self._search.feed_at(position)):
                raise
            return True
        if position is None or self.feed.source.stream.inode is None:
            return False
        if self.feed.restore(position):
            if position["offset"] <= FINGERPRINT_BYTES and "modified_ns" in position:
                self._use(self._search.rival_at(position))
            return True
        if self._use(self._search.feed_at(position)):
            return True
        if self._stop.is_set():
            return False
        if not self._follow:
            raise InputError("it was replaced or truncated since it was last read, so it cannot be resumed")
        self.gaps.append(_describe_loss(position, "the file that was being read is gone"))
        if "modified_ns" not in position:
            self.gaps.append("no rotated file was read, since the stored position is too old to say which are new")
        self._open_after({"modified_ns": time.time_ns(), **position, "inode": None})
        return False

    def advance(self) -> bool:
        """Go on to the next file, once this one has ended. False if there is none."""
        source = self.feed.source
        if not source.stream.rotated or self._stop.is_set():
            return False
        old_file = source.copy if isinstance(source, LiveSource) else source
        if isinstance(old_file, RotatedSource) and old_file.damage:
            self.gaps.append(old_file.damage)
        if isinstance(source, LiveSource) and source.lost:
            self.gaps.append(_describe_loss(self.position(), "it was truncated, and no copy was found"))
        return self._open_after(self._landmark())

    def position(self) -> Position:
        """The feed's position, and what helps to find its file again."""
        position = self.feed.position()
        source = self.feed.source
        if isinstance(source.stream, FileStream):
            position["modified_ns"] = source.stream.status.st_mtime_ns
            position["unread"] = 0 if source.compressed else max(source.stream.status.st_size - position["offset"], 0)
        return position

    def take_gaps(self) -> list[str]:
        gaps = [f"{self._path}: {gap}" for gap in self.gaps]
        self.gaps.clear()
        return gaps

    def close(self) -> None:
        if self._is_open:
            self.feed.source.stream.close()

    def _use(self, feed: Feed | None) -> bool:
        if feed is None:
            return False
        self.close()
        self.feed = feed
        self._is_open = True
        if isinstance(feed.source.stream, FileStream):
            feed.source.stream.is_overtaken = self._is_overtaken
        return True

    def _live_feed(self) -> Feed:
        stream = open_stream(self._path, self._stop, self._path if self._follow else None)
        return self._make_feed(LiveSource(stream, self._search.copy_of))

    def _landmark(self) -> Position:
        """The latest place by which a file can be recognised. One of which nothing was read has none."""
        position = self.position()
        return position if position["offset"] else self._end_of_last_file or position

    def _is_overtaken(self) -> bool:
        """Whether a rotated file is newer than the present one."""
        landmark = self._landmark()
        siblings = self._search.siblings(landmark["inode"])
        if siblings == self._known_siblings:
            return False
        self._known_siblings = siblings
        feed = self._search.after(landmark, siblings).feed
        if feed is not None:
            feed.source.stream.close()
        return feed is not None

    def _open_after(self, position: Position) -> bool:
        """Open the file that follows the one of `position`: a rotated one, or else the log itself."""
        # Once the file is closed, its inode may be given to another.
        self._end_of_last_file = {**position, "inode": None}
        while not self._stop.is_set():
            siblings = self._search.siblings(position["inode"])
            feed, gaps = self._search.after(position, siblings)
            try:
                feed = feed or self._live_feed()
            except FileNotFoundError:
                if not self._follow:
                    return False
            else:
                if not self._search.has_moved(siblings, position["inode"]):
                    self.gaps += gaps
                    self._known_siblings = siblings
                    return self._use(feed)
                feed.source.stream.close()
            self._stop.wait(POLL_SECONDS)
        return False


def _describe_loss(position: Position, cause: str) -> str:
    lost = f"whatever it held after line {position['line'] - 1:,} was not read"
    if position.get("unread"):
        lost += f": at least {position['unread']:,} bytes"
    if "modified_ns" in position:
        written = datetime.fromtimestamp(position["modified_ns"] / 1e9, UTC)
        lost += f" (it had last been written at {written:%Y-%m-%d %H:%M:%S} UTC)"
    return f"{cause}; {lost}"
