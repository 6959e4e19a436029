"""A sliding window in an experiment. Elements arrive at a steady rate, so each pane holds the same number."""

from typing import NamedTuple

PANES = 5  # as on a metric by default


class Window(NamedTuple):
    """A position is the number of elements that came before."""

    seconds: float
    rate: float

    @property
    def pane_elements(self) -> int:
        return max(1, round(self.seconds * self.rate / PANES))

    def pane_end(self, position: int) -> int:
        return (position // self.pane_elements + 1) * self.pane_elements

    def time_at(self, position: int) -> float:
        """The middle of the element's own slot, so that rounding never puts it in the wrong pane."""
        return (position + 0.5) / self.pane_elements * self.seconds / PANES

    def size_after(self, elements: int) -> int:
        """How many of the first so many elements are in the window when the last of them has just arrived."""
        expired_panes = max(0, (elements - 1) // self.pane_elements + 1 - PANES)
        return elements - expired_panes * self.pane_elements
