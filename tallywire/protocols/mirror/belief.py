"""What the coordinator believes about one stream. The site runs the same code on its own copy.

Panes are kept as rows, newest first. Row 0 is open, and the others are closed. A *run* is a
row together with all newer ones: it is what a query sees once the older panes have expired.

The tolerance is a share of the *basis*, the run that outlasts the next change of pane. So it
is still a fair share of the window after that change, before the site has had a say.

Whatever both ends compute uses only whole numbers and the four operations of IEEE 754, which
give the same result on every machine.
"""

from bisect import bisect_right
from enum import IntEnum
from typing import ClassVar, Self

from ...limits import TOTAL
from ..base import Stateful
from ..replicated import ReplicatedSetting
from .bits import Reader

_GOLDEN = 40503  # 2**16 over the golden ratio


class Kind(IntEnum):
    """The first number of a message."""

    UPDATE = 0  # more elements in the open pane
    FORWARD = 1  # the same, one by one
    REVIEW = 2  # panes may have closed, and the tolerance is set anew
    RETELL = 3  # a review that starts from nothing


class Panes(Stateful):
    """The number of elements in each pane that has had any."""

    stored: ClassVar[tuple[str, ...]] = ("ages", "counts", "lifetime")
    ages: list[int]
    counts: list[int]

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.setting = setting
        self.ages = [0]
        self.counts = [0]
        self.lifetime = 0  # elements ever, also in panes that were let go

    @property
    def basis(self) -> int:
        """The oldest row of the basis."""
        return bisect_right(self.ages, max(self.setting.panes - 2, 0)) - 1

    def roll(self, panes: int) -> None:
        """Open a pane this much later. One pane beyond the window is kept, for a coordinator whose clock is behind."""
        self.ages = [0, *(age + panes for age in self.ages if age + panes <= self.setting.panes)]
        self.counts = [0, *self.counts[: len(self.ages) - 1]]


class Belief(Panes):
    """The counts, which every kind of metric has. They are exact as of the last message."""

    stored: ClassVar[tuple[str, ...]] = (*Panes.stored, "slack", "lead", "turn", "final")

    def __init__(self, setting: ReplicatedSetting) -> None:
        super().__init__(setting)
        self.slack = 0  # the tolerance of the basis, in elements
        self.lead = 0  # elements of the open pane that are believed before they have arrived
        self.turn = 0  # a sequence spread evenly below 2**16, which keeps the rounding of predictions unbiased
        self.final = False  # whether the site has handed over, and so holds nothing back
        # A hair under eps, so that an item that was never named is surely below that share of the count's lower bound.
        self._share = setting.eps / (1 + setting.eps) * (1 - 1e-9)

    def copy(self) -> Self:
        """A belief that can change alone. Whatever is not copied here is only ever replaced, never changed in place."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.counts = self.counts.copy()
        return twin

    @property
    def room(self) -> int:
        """The most elements that the site may hold back."""
        return self.lead + self.slack

    @property
    def lead_share(self) -> float:
        """The lead, as a share of the slack."""
        return 1.0

    @property
    def count_order(self) -> int:
        """The order of the code for the next number of elements."""
        return self.room.bit_length()

    def bonus(self, row: int) -> int:
        """What a run that is longer than the basis may err by, beyond the slack."""
        return 0 if self.final else int(self._share * sum(self.counts[self.basis + 1 : row + 1]))

    def slacks(self) -> list[int]:
        """The tolerance of every run. Only the window and the run beyond it can be longer than the basis."""
        rows = self.basis + 1
        return [self.slack] * rows + [self.slack + self.bonus(row) for row in range(rows, len(self.counts))]

    def count_more(self, more: int) -> None:
        if self.lifetime + more > TOTAL:
            raise ValueError(f"a site cannot have seen {self.lifetime + more:,} elements")
        self.counts[0] += more
        self.lifetime += more
        self.slack = 0 if self.final else int(self._share * sum(self.counts[: self.basis + 1]))

    def grow(self, more: int, *, leading: bool) -> None:
        """Believe in more elements in the open pane, like the recent ones. With `leading`, in some of the next too."""
        old_lead = self.lead
        self.count_more(more)
        # A stream that has slowed to a trickle gets no lead that dwarfs its newest panes.
        self.lead = min(int(self.lead_share * self.slack), sum(self.counts[:2])) if leading else 0
        self.turn = (self.turn + _GOLDEN) & 0xFFFF
        if change := more + self.lead - old_lead:
            self.predict(change, self.turn / 0x10000)

    def read(self, kind: Kind, reader: Reader) -> None:
        """Apply the rest of a message. `MirrorSite` writes it."""
        if kind == Kind.FORWARD:
            self.read_pane(reader, self.read_forwarded(reader), closing=False)
            return
        if kind != Kind.UPDATE:
            self._read_closed_panes(reader)
        more = reader.number(self.count_order)
        self.grow(more, leading=reader.flag())
        self.read_pane(reader, more, closing=self.final)
        self.read_corrections(reader, review=kind != Kind.UPDATE)

    def skip(self, panes: int) -> None:
        """Leave an open pane that the site has let go meanwhile."""
        if panes:
            self.grow(0, leading=False)
            self.roll(panes)

    def _read_closed_panes(self, reader: Reader) -> None:
        self.final = reader.flag()
        self.skip(reader.number())
        closed = reader.number()
        if closed > self.setting.panes:
            raise ValueError(f"a report cannot close {closed} of {self.setting.panes} panes")
        self.read_leftovers(reader)
        for _ in range(closed):
            more = reader.number(self.count_order)
            self.grow(more, leading=False)
            self.read_pane(reader, more, closing=True)
            self.roll(reader.number() + 1)
        if unplaced := reader.number():
            self.lifetime += unplaced
            self.read_unplaced(reader)

    # What a kind of metric may add to the counts.

    def predict(self, change: int, dither: float) -> None:
        """The open pane is believed to have this many more elements, or fewer. Add `dither` before rounding down."""

    def read_forwarded(self, reader: Reader) -> int:
        """Read single elements of the open pane, and return their number."""
        raise ValueError("only the values of a rank can be forwarded")

    def read_leftovers(self, reader: Reader) -> None:
        """Read what comes before the counts in a review."""

    def read_pane(self, reader: Reader, more: int, *, closing: bool) -> None:
        """Read what follows the count of a pane."""

    def read_unplaced(self, reader: Reader) -> None:
        """Read what follows the count of elements that expired before they were told."""

    def read_corrections(self, reader: Reader, *, review: bool) -> None:
        """Read what the prediction still needs."""
