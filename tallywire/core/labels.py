"""What a label can be, and the rule by which a busy one takes the place of a quiet one."""

from collections.abc import Iterator, Mapping
from typing import Any

from .. import limits
from .metrics import Metric, label_names

#: None without `by`, text for one name, a tuple of text for several, or one of the two overflows.
Label = str | tuple[str, ...] | int | None

OVERFLOW = 0  # the label of elements whose own label was not admitted
UNSURE = 1  # the same, for a site that did not know yet which labels were admitted


def is_own(label: Label) -> bool:
    """Whether it is a label that someone recorded, and so takes one of the `max_labels` places."""
    return type(label) is str or type(label) is tuple


def is_label(value: Any) -> bool:
    """Whether a value from the wire could be the label of some metric."""
    if value is None or type(value) is int:
        return value in (None, OVERFLOW, UNSURE)
    parts = value if type(value) is tuple else (value,)
    return all(type(part) is str for part in parts) and sum(map(len, parts)) <= limits.LABEL_CHARS


def label_fits(metric: Metric, label: Label) -> bool:
    """Whether a label has one value for each of the metric's names."""
    names = len(label_names(metric))
    if type(label) is tuple:
        return len(label) == names > 1
    if type(label) is str:
        return names == 1
    return (label is None) == (names == 0)


def overtaking(
    waiting: Mapping[Label, float], loads: Mapping[Label, tuple[float, float]], free: int, panes: int
) -> Iterator[tuple[Label, Label]]:
    """The labels that get a place as a pane ends, each with the one that gives way, or None if a place was free.

    waiting: the elements that each label without a place had in that pane.
    loads: about how many each label with a place has in a window of so many `panes`, as that pane began and now. That
        pane alone speaks for a label that is too new to have filled a window.
    """
    busy = [label for label, elements in waiting.items() if elements >= limits.BUSY_ELEMENTS]
    rivals = ((label, max(now, (now - before) * panes)) for label, (before, now) in loads.items())
    quietest = iter(sorted(rivals, key=lambda pair: pair[1]) if len(busy) > free else ())
    for place, label in enumerate(sorted(busy, key=waiting.__getitem__, reverse=True)):
        rival, load = (None, 0.0) if place < free else next(quietest, (None, float("inf")))
        if waiting[label] * panes < limits.BUSIER_BY * load:
            return
        yield label, rival
