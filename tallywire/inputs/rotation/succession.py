"""Move from each file of a log to the next. The directory is listed anew at each step, since rotation goes on."""

import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

from tallywire.errors import InputError
from tallywire.inputs.feed import Feed
from tallywire.inputs.rotation.names import Sibling
from tallywire.inputs.rotation.search import Position, Search
from tallywire.inputs.rotation.sources import LiveSource, RotatedSource
from tallywire.inputs.source import Source
from tallywire.inputs.streams import File, open_stream

from ...limits import FINGERPRINT_BYTES, POLL_SECONDS


class Succession:
    """The files of one input. `feed` reads the present one, and `gaps` has a sentence for each loss."""

    feed: Feed

    def __init__(self, path: str, follow: bool, stop: threading.Event, make_feed: Callable[[Source], Feed]) -> None:
        self.gaps: list[str] = []
        self._path = path
        self._follow = follow
        self._stop = stop
        self._make_feed = make_feed
        self._search = Search(path, follow, stop, make_feed)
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
        if isinstance(source.stream, File):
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
        if isinstance(feed.source.stream, File):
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
