"""Messages that carry elements as they are. Every method starts out with them, while its step is 1."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

from ..base import Message
from ..batch import Batch
from ..shapes import Shape, Test, items, positives, reals

ONCE = 0  # (ONCE, element, ...)
TIMES = 1  # (TIMES, element, how often, ...)
FORWARDED = (ONCE, TIMES)


def _shapes(test: Test) -> dict[int, Shape]:
    return {ONCE: Shape((test,), repeats=True), TIMES: Shape((test, positives), repeats=True)}


ITEM_SHAPES = _shapes(items)
VALUE_SHAPES = _shapes(reals)


def forward(pairs: Iterable[tuple[Any, int]]) -> list[Message]:
    """The fewest words that carry these `(element, how often)` pairs."""
    if isinstance(pairs, Batch) and pairs.weights is None:
        return [(ONCE, *pairs.elements())]
    once: list[Any] = [ONCE]
    times: list[Any] = [TIMES]
    for element, weight in pairs:
        if weight == 1:
            once.append(element)
        else:
            times += element, weight
    return [tuple(message) for message in (once, times) if len(message) > 1]


def forwarded(message: Message) -> Iterable[tuple[Any, int]]:
    """The `(element, how often)` pairs of a message."""
    if message[0] == ONCE:
        return zip(message[1:], repeat(1), strict=False)
    return zip(message[1::2], message[2::2], strict=True)


def mass(message: Message) -> int:
    """How many elements a forwarding message stands for."""
    return len(message) - 1 if message[0] == ONCE else sum(message[2::2])


def total_mass(messages: Sequence[Message]) -> int:
    """How many elements the forwarding messages among these stand for."""
    return sum(mass(message) for message in messages if message[0] in FORWARDED)


def add_items(table: dict[Any, float], message: Message, worth: float) -> None:
    """Add a message's items to a table, at `worth` for each time that one is named."""
    for item, times in forwarded(message):
        table[item] = table.get(item, 0) + times * worth
