"""What a query gives back: a number with its bounds, or a list of items with theirs."""

from typing import NamedTuple

from ..protocols.shapes import Item


class _Bounds(NamedTuple):
    value: float
    low: float
    high: float


class Estimate(_Bounds):
    """`(value, low, high)`: the truth lies from `low` to `high` with probability 1 − delta.

    A bound is infinite if nothing limits it. The value is NaN if nothing is known of it.

    wide: the bounds are wider than eps, as after many restarts or with more sites than planned.
    disconnected: the sites whose link is down. What they have seen since is in no bound.
    dropped: elements of this metric that sites had no room for. The bounds allow for them.
    missing: at most so many elements may belong here unseen, dropped or in the overflow. The bounds allow for them.
    """

    wide: bool = False
    disconnected: tuple[str, ...] = ()
    dropped: int = 0
    missing: int = 0

    def __repr__(self) -> str:
        notes = "".join(f", {name}={note!r}" for name, note in vars(self).items() if note)
        return f"Estimate(value={self.value!r}, low={self.low!r}, high={self.high!r}{notes})"


class Items(list[tuple[Item, Estimate]]):
    """A list of `(item, estimate)`, largest first.

    incomplete: an item that belongs in the list may be absent from it.
    missing: as for an `Estimate`.
    """

    incomplete: bool = False
    missing: int = 0

    @property
    def wide(self) -> bool:
        """Whether the list is incomplete, or its bounds are wider than eps."""
        return self.incomplete or any(estimate.wide for _, estimate in self)

    def __repr__(self) -> str:
        rows = super().__repr__()
        return f"Items({rows}, incomplete=True, missing={self.missing})" if self.incomplete else rows
