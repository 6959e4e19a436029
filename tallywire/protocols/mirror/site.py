"""The site's half, as far as it is the same for every kind of metric: when to speak, and the counts."""

from abc import abstractmethod
from bisect import bisect_right
from typing import ClassVar, Generic, TypeVar

from ... import limits
from ..batch import Batch
from ..replicated import ReplicatedSetting, ReplicatedSite
from .belief import Belief, Kind, Panes
from .bits import Writer

BeliefT = TypeVar("BeliefT", bound=Belief)

_EARLY = 0.5  # a stream that has used this share of its room joins a frame that is sent anyway


class MirrorSite(ReplicatedSite, Generic[BeliefT]):
    """Holds the truth, and a copy of the belief that it changes as it writes each message."""

    stored: ClassVar[tuple[str, ...]] = ("pane", "seen")
    pane: int | None

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.setting = setting
        self.pane = None  # the number of the open pane
        self.seen = Panes(setting)
        self._belief = self._new_belief()
        self._told_pane: int | None = None  # None while the replica must be told afresh
        self._checked = 0  # the lifetime count at the last check

    def add(self, batch: Batch, pane: int) -> None:
        if pane != self.pane:
            self._move_to(pane)
        self.seen.counts[0] += batch.total
        self.seen.lifetime += batch.total
        self._take(batch)

    def report(self, pane: int) -> bytes:
        if pane != self._told_pane:
            message = self._speak(pane, Kind.REVIEW)
        else:
            held = self.seen.lifetime - self._belief.lifetime
            message = b"" if held <= self._belief.room and self._within_tolerance() else self._update(pane)
        self._checked = self.seen.lifetime
        return message

    def report_early(self, pane: int) -> bytes:
        held = self.seen.lifetime - self._belief.lifetime
        return self._update(pane) if pane == self._told_pane and held > _EARLY * self._belief.room else b""

    def resync(self, pane: int) -> bytes:
        message = self._speak(pane, Kind.RETELL)
        self._checked = self.seen.lifetime
        return message

    def hand_over(self, pane: int) -> bytes:
        return self._leave(pane, exactly=True)

    def _leave(self, pane: int, *, exactly: bool) -> bytes:
        message = self._speak(pane, Kind.REVIEW, final=exactly)
        self._told_pane = None
        return message

    def _move_to(self, pane: int) -> None:
        if self.pane is None:
            self.pane = pane
        elif pane > self.pane:
            self.seen.roll(pane - self.pane)
            self._roll()
            self.pane = pane

    def _update(self, pane: int) -> bytes:
        return self._speak(pane, Kind.UPDATE)

    def _speak(self, pane: int, kind: Kind, *, final: bool = False) -> bytes:
        """A message of this kind, or a retell if it would not do."""
        self._move_to(pane)
        assert self.pane is not None
        if self._told_pane is None or kind == Kind.RETELL:
            kind = Kind.RETELL
            self._belief = self._new_belief()
            self._told_pane = self.pane - self.seen.ages[-1]
        writer = Writer()
        writer.number(kind)
        if kind != Kind.UPDATE:
            self._write_closed_panes(writer, self.pane - self._told_pane, final=final)
        self._told_pane = self.pane
        more = self.seen.counts[0] - self._belief.counts[0]
        leading = not final and kind != Kind.RETELL and self._leads()
        writer.number(more, self._belief.count_order)
        writer.flag(leading)
        self._belief.grow(more, leading=leading)
        self._write_pane(writer, 0, more, closing=final)
        if self._write_corrections(writer, review=kind != Kind.UPDATE):
            message = writer.message()
            if len(message) <= limits.MIRROR_MESSAGE_BYTES:
                return message
        assert kind != Kind.RETELL, "docs/mirror.md shows that a retell always meets the tolerance, and fits"
        return self._speak(pane, Kind.RETELL, final=final)

    def _leads(self) -> bool:
        """A lead saves nothing when elements come in lumps that are larger than it, and would only blur the answers."""
        return self.seen.lifetime - self._checked <= self._belief.slack

    def _write_closed_panes(self, writer: Writer, advance: int, *, final: bool) -> None:
        """Bring the belief's open pane up to ours, which is `advance` panes later."""
        seen, belief = self.seen, self._belief
        belief.final = final
        writer.flag(final)
        oldest = bisect_right(seen.ages, advance) - 1
        writer.number(advance - seen.ages[oldest])
        belief.skip(advance - seen.ages[oldest])
        writer.number(oldest)
        self._write_leftovers(writer, seen.counts[oldest] - belief.counts[0] if belief.lifetime and oldest else 0)
        for row in range(oldest, 0, -1):
            more = seen.counts[row] - belief.counts[0]
            writer.number(more, belief.count_order)
            belief.grow(more, leading=False)
            self._write_pane(writer, row, more, closing=True)
            gap = seen.ages[row] - seen.ages[row - 1]
            writer.number(gap - 1)
            belief.roll(gap)
        unplaced = (seen.lifetime - seen.counts[0]) - (belief.lifetime - belief.counts[0])
        writer.number(unplaced)
        if unplaced:
            belief.lifetime += unplaced
            self._write_unplaced(writer)

    # What a kind of metric may add to the counts. Each `_write` has its twin in a `read` of the belief.

    @abstractmethod
    def _new_belief(self) -> BeliefT: ...

    def _take(self, batch: Batch) -> None:
        """Add elements to the open pane."""

    def _roll(self) -> None:
        """Close the open pane, and keep as many rows as `seen` now has."""

    def _within_tolerance(self) -> bool:
        return True

    def _write_leftovers(self, writer: Writer, held: int) -> None:
        """A chance to tell some of the `held` elements of the belief's open pane, before it closes."""

    def _write_pane(self, writer: Writer, row: int, more: int, *, closing: bool) -> None:
        pass

    def _write_unplaced(self, writer: Writer) -> None:
        pass

    def _write_corrections(self, writer: Writer, *, review: bool) -> bool:
        """Restore the tolerance. False if only a retell can."""
        return True
