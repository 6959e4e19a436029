"""Find a place again in a log's rotated files, and the file that comes after it.

A place is recognised by content, so its file may have been renamed, copied or compressed. Inodes and times only say
where to look first.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

from tallywire.inputs.feed import Feed
from tallywire.inputs.rotation.names import Sibling, count_missing, find_siblings, written_after
from tallywire.inputs.rotation.sources import RotatedSource
from tallywire.inputs.source import Source
from tallywire.inputs.streams import File, open_stream

from ...limits import FINGERPRINT_BYTES

# A feed's position, with its file's `modified_ns` and `unread` bytes. Those of the first release lack these two.
Position = dict[str, Any]


class Next(NamedTuple):
    """The next rotated file, if there is one, and a sentence for each that had to be passed over."""

    feed: Feed | None
    gaps: list[str]


class Search:
    """Looks through the files beside one log. Whoever is given a feed or a source must close its stream."""

    def __init__(self, path: str, follow: bool, stop: threading.Event, make_feed: Callable[[Source], Feed]) -> None:
        self._path = path
        self._follow = follow
        self._stop = stop
        self._make_feed = make_feed

    def siblings(self, inode: int | None) -> list[Sibling]:
        siblings = find_siblings(self._path, inode)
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

    def copy_of(self, cut: File) -> RotatedSource | None:
        """The copy that was made of a file before it was truncated, at the place where reading had got to."""
        for siblings in self._listings(None):
            for sibling in siblings:
                if _is_since(sibling, cut.status.st_mtime_ns) and (copy := self._source_at(sibling, cut)):
                    return copy
        return None

    def after(self, position: Position, siblings: Sequence[Sibling]) -> Next:
        """The first file with something to read, after the one that `position` is in."""
        previous = self._locate(position, siblings)
        modified_ns = max(position["modified_ns"], previous.modified_ns if previous else 0)
        gaps = []
        for sibling in written_after(siblings, previous, modified_ns):
            if previous is not None and (missing := count_missing(previous, sibling)):
                gaps.append(f"rotated files are missing between {previous.name} and {sibling.name}: {missing:,}")
            previous = sibling
            try:
                # No place in an empty file could be recognised later.
                if not self._is_empty(sibling) and not self._is_copy_of_log(sibling):
                    return Next(self._feed(sibling), gaps)
            except OSError as error:
                gaps.append(f"{sibling.name} ({sibling.size:,} bytes) could not be read: {error.strerror}")
        return Next(None, gaps)

    def _listings(self, inode: int | None) -> Iterator[list[Sibling]]:
        """A listing, and a new one for as long as rotation has spoilt the last."""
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

    def _source_at(self, sibling: Sibling, cut: File) -> RotatedSource | None:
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
