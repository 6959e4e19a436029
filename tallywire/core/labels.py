"""The rule by which a busy label takes the place of a quiet one, at a site and at the coordinator."""

from collections.abc import Iterator, Mapping

from .. import limits
from .wire import Label


def overtaking(
    waiting: Mapping[Label, float], loads: Mapping[Label, float], free: int, panes: int
) -> Iterator[tuple[Label, Label]]:
    """The labels that get a place as a pane ends, each with the one that gives way, or None if a place was free.

    waiting: the elements that each label without a place had in that pane.
    loads: about how many each label with a place has in a window of so many `panes`.
    """
    busy = [label for label, elements in waiting.items() if elements >= limits.BUSY_ELEMENTS]
    quietest = iter(sorted(loads.items(), key=lambda pair: pair[1]) if len(busy) > free else ())
    for place, label in enumerate(sorted(busy, key=waiting.__getitem__, reverse=True)):
        rival, load = (None, 0.0) if place < free else next(quietest, (None, float("inf")))
        if waiting[label] * panes < limits.BUSIER_BY * load:
            return
        yield label, rival
