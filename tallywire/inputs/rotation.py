"""Read the files that a log has been, one after another, and say what rotation has put out of reach.

A place is recognised by content, so it is found again in a file that was renamed, copied or compressed. The directory
is listed anew at each step, since rotation goes on while old files are read.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

from tallywire.errors import InputError
from tallywire.inputs.feed import Feed
from tallywire.inputs.limits import FINGERPRINT_BYTES, POLL_SECONDS
from tallywire.inputs.rotated import Sibling, count_missing, find_siblings, written_after
from tallywire.inputs.source import Source
from tallywire.inputs.streams import File, Stream, open_stream

Position = dict[str, Any]


class _RotatedSource(Source):
    """An old file. Damage ends only this file, and not the reading of the log."""

    def __init__(self, stream: Stream, name: str, gaps: list[str]) -> None:
        super().__init__(stream)
        self._name = name
        self._gaps = gaps

    def read(self, size: int) -> bytes:
        if self.ended:
            return b""
        try:
            data = super().read(size)
        except InputError as error:
            self._gaps.append(f"{self._name} could not be read to its end: {error}")
            self.ended = True
            data = b""
        self.stream.rotated = self.ended
        return data


class _LiveSource(Source):
    """The file under the log's own name. If it is copied and truncated, reading goes on in the copy."""

    def __init__(self, stream: Stream, find_copy: Callable[[File], Source | None]) -> None:
        super().__init__(stream)
        self.lost = False
        self._find_copy = find_copy
        self._copy: Source | None = None

    def read(self, size: int) -> bytes:
        if self._copy is None:
            data = super().read(size)
            if not (self.ended and isinstance(self.stream, File) and self.stream.truncated) or self.lost:
                return data
            self._copy = None if self.compressed else self._find_copy(self.stream)
            if self._copy is None:
                self.lost = True
                return b""
            self.stream.close()
            self.stream = self._copy.stream
        data = self._copy.read(size)
        self.ended = self._copy.ended
        return data


class Succession:
    """The files of one input. `feed` reads the present one, and `gaps` has a sentence for each loss."""

    feed: Feed

    def __init__(self, path: str, follow: bool, stop: threading.Event, make_feed: Callable[[Source], Feed]) -> None:
        self.gaps: list[str] = []
        self._path = path
        self._follow = follow
        self._stop = stop
        self._make_feed = make_feed
        self._is_open = False
        self._finished: Position | None = None
        self._known_siblings: list[Sibling] = []

    def open(self, position: Position | None) -> bool:
        """Start reading. True if that is at `position`, and False if it is at the beginning of a file."""
        try:
            self._use(self._live_feed())
        except FileNotFoundError:
            if position is None or not self._resume_in_rotated(position, self._siblings(position["inode"])):
                raise
            return True
        if position is None or self.feed.source.stream.inode is None:
            return False
        siblings = self._siblings(position["inode"])
        if self.feed.restore(position):
            # Every file of a table begins with the same header, so a place near the start fits all of them.
            if position["offset"] <= FINGERPRINT_BYTES and "modified_ns" in position:
                others = [sibling for sibling in siblings if sibling.is_rotated and not self._is_copy_of_live(sibling)]
                self._resume_in_rotated(position, others)
            return True
        if self._resume_in_rotated(position, siblings):
            return True
        if self._stop.is_set():
            return False
        if not self._follow:
            raise InputError("it was replaced or truncated since it was last read, so it cannot be resumed")
        self.gaps.append(_describe_loss(position, "the file that was being read is gone"))
        # A position from the first release has no time, and without one no rotated file is known to be unread.
        self._open_after({"modified_ns": time.time_ns(), **position, "inode": None})
        return False

    def advance(self) -> bool:
        """Go on to the next file, once this one has ended. False if there is none."""
        source = self.feed.source
        if not source.stream.rotated or self._stop.is_set():
            return False
        position = self.position()
        if isinstance(source, _LiveSource) and source.lost:
            self.gaps.append(_describe_loss(position, "it was truncated, and no copy was found"))
        return self._open_after(self._landmark())

    def position(self) -> Position:
        """The feed's position, and what helps to find its file again."""
        position = self.feed.position()
        source = self.feed.source
        if isinstance(source.stream, File):
            position["modified_ns"] = source.stream.status.st_mtime_ns
            position["unread"] = 0 if source.compressed else max(source.stream.status.st_size - position["offset"], 0)
        return position

    def take_gaps(self) -> list[str]:
        gaps = self.gaps.copy()
        self.gaps.clear()
        return gaps

    def close(self) -> None:
        if self._is_open:
            self.feed.source.stream.close()

    def _use(self, feed: Feed) -> None:
        self.close()
        self.feed = feed
        self._is_open = True
        if isinstance(feed.source.stream, File):
            feed.source.stream.is_overtaken = self._is_overtaken

    def _landmark(self) -> Position:
        """The latest place by which a file can be recognised. One of which nothing was read has none."""
        position = self.position()
        return position if position["offset"] else self._finished or position

    def _is_overtaken(self) -> bool:
        landmark = self._landmark()
        siblings = self._siblings(landmark["inode"])
        if siblings == self._known_siblings:
            return False
        self._known_siblings = siblings
        known_gaps = len(self.gaps)
        feed = self._next_rotated(siblings, landmark)
        del self.gaps[known_gaps:]
        if feed is not None:
            feed.source.stream.close()
        return feed is not None

    def _live_feed(self) -> Feed:
        stream = open_stream(self._path, self._stop, self._path if self._follow else None)
        return self._make_feed(_LiveSource(stream, self._find_copy))

    def _siblings(self, inode: int | None) -> list[Sibling]:
        siblings = find_siblings(self._path, inode)
        # Without --follow the name may be that of an old file, whose neighbours are other inputs.
        return siblings if self._follow else [sibling for sibling in siblings if sibling.is_rotated]

    def _open_sibling(self, sibling: Sibling) -> Source:
        return _RotatedSource(open_stream(sibling.path, self._stop, None), sibling.name, self.gaps)

    def _rotated_feed(self, sibling: Sibling) -> Feed:
        # The writer of the file that was renamed last may not have let go of it yet.
        is_newest = [sibling] == self._siblings(sibling.inode)[-1:]
        follow = self._path if self._follow and is_newest and not sibling.is_compressed else None
        return self._make_feed(_RotatedSource(open_stream(sibling.path, self._stop, follow), sibling.name, self.gaps))

    def _resume_in_rotated(self, position: Position, siblings: Sequence[Sibling]) -> bool:
        for sibling in _likeliest_first(siblings, position["inode"], position.get("modified_ns")):
            if feed := self._restored(sibling, position):
                self._use(feed)
                return True
        return False

    def _restored(self, sibling: Sibling, position: Position) -> Feed | None:
        """A feed at this position of a rotated file, if that is the file that it was taken in."""
        known_gaps = len(self.gaps)
        try:
            feed = self._rotated_feed(sibling)
        except OSError:
            return None
        if feed.restore(position):
            return feed
        del self.gaps[known_gaps:]
        feed.source.stream.close()
        return None

    def _find_copy(self, cut: File) -> Source | None:
        for sibling in _likeliest_first(self._siblings(None), None, cut.status.st_mtime_ns):
            try:
                copy = self._open_sibling(sibling)
            except OSError:
                continue
            if copy.skip(cut.position) == cut.edges:
                return copy
            copy.stream.close()
        return None

    def _is_copy_of_live(self, sibling: Sibling) -> bool:
        """Whether the log still holds all of this file, which is then a backup, or a copy that awaits truncation."""
        try:
            with open(self._path, "rb") as live, open(sibling.path, "rb") as copy:
                places = (0, max(sibling.size - FINGERPRINT_BYTES, 0))
                size = min(sibling.size, FINGERPRINT_BYTES)
                return all(os.pread(live.fileno(), size, at) == os.pread(copy.fileno(), size, at) for at in places)
        except OSError:
            return False

    def _open_after(self, position: Position) -> bool:
        """Open the file that follows the one of `position`: a rotated one, or else the log itself."""
        inode = position["inode"]
        # Once the file is closed, its inode may be given to another.
        self._finished = {**position, "inode": None}
        while not self._stop.is_set():
            known_gaps = len(self.gaps)
            siblings = self._siblings(inode)
            feed = self._next_rotated(siblings, position)
            try:
                feed = feed or self._live_feed()
            except FileNotFoundError:
                if not self._follow:
                    return False
            if feed is not None:
                # A rotation between the listing and the opening would have given the name to another file.
                if _identities(siblings) == _identities(self._siblings(inode)):
                    self._use(feed)
                    self._known_siblings = siblings
                    return True
                feed.source.stream.close()
            del self.gaps[known_gaps:]
            self._stop.wait(POLL_SECONDS)
        return False

    def _next_rotated(self, siblings: Sequence[Sibling], position: Position) -> Feed | None:
        previous = self._locate(siblings, position)
        modified_ns = max(position["modified_ns"], previous.modified_ns if previous else 0)
        for sibling in written_after(siblings, previous, modified_ns):
            if previous is not None and (missing := count_missing(previous, sibling)):
                self.gaps.append(f"rotated files are missing between {previous.name} and {sibling.name}: {missing:,}")
            previous = sibling
            if self._is_empty(sibling) or self._is_copy_of_live(sibling):
                continue
            try:
                return self._rotated_feed(sibling)
            except OSError as error:
                self.gaps.append(f"{sibling.name} ({sibling.size:,} bytes) could not be read: {error.strerror}")
        return None

    def _is_empty(self, sibling: Sibling) -> bool:
        """Whether there is nothing to read in a file. No place in such a file could be recognised later."""
        try:
            source = self._open_sibling(sibling)
        except OSError:
            return False
        try:
            return not source.read(1)
        finally:
            source.stream.close()

    def _locate(self, siblings: Sequence[Sibling], position: Position) -> Sibling | None:
        """The present name of the file that has just been read."""
        for sibling in _likeliest_first(siblings, position["inode"], position["modified_ns"]):
            if sibling.inode == position["inode"]:
                return sibling
            if position["offset"] and (feed := self._restored(sibling, position)):
                feed.source.stream.close()
                return sibling
        return None


def _likeliest_first(siblings: Sequence[Sibling], inode: int | None, modified_ns: int | None) -> list[Sibling]:
    """The files that may hold a place. One that was last written before the place was reached cannot."""
    if modified_ns is None:
        candidates = list(reversed(siblings))
    else:
        # Some compressors keep only the whole seconds of a file's time.
        times = (modified_ns, modified_ns // 10**9 * 10**9, modified_ns // 10**3 * 10**3)
        candidates = [other for other in siblings if other.modified_ns >= modified_ns or other.modified_ns in times]
    return sorted(candidates, key=lambda sibling: (sibling.inode != inode, not sibling.is_rotated))


def _identities(siblings: Sequence[Sibling]) -> set[tuple[str, int]]:
    return {(sibling.path, sibling.inode) for sibling in siblings}


def _describe_loss(position: Position, cause: str) -> str:
    lost = f"whatever it held after line {position['line'] - 1:,} was not read"
    if position.get("unread"):
        lost += f": at least {position['unread']:,} bytes"
    if "modified_ns" in position:
        written = datetime.fromtimestamp(position["modified_ns"] / 1e9, UTC)
        lost += f" (it was last seen as of {written:%Y-%m-%d %H:%M:%S} UTC)"
    return f"{cause}; {lost}"
