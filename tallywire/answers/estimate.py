"""An answer with its bounds."""

from typing import NamedTuple


class _Bounds(NamedTuple):
    value: float
    low: float
    high: float


class Estimate(_Bounds):
    """`(value, low, high)`: the truth lies from `low` to `high` with probability 1 − delta.

    wide: the bounds are wider than eps, as after many restarts or with more sites than planned.
    disconnected: the sites whose link is down. What they have seen since is in no bound.
    dropped: elements of this metric that sites had no room for. The bounds allow for them.
    """

    wide: bool = False
    disconnected: tuple[str, ...] = ()
    dropped: int = 0

    def __repr__(self) -> str:
        notes = "".join(f", {name}={note!r}" for name, note in vars(self).items() if note)
        return f"Estimate(value={self.value!r}, low={self.low!r}, high={self.high!r}{notes})"
