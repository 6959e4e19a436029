"""What a well-formed message looks like. Each test takes a run of words at once, for speed."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

from ..limits import ITEM_BYTES, ITEM_PARTS, TOTAL

Item = str | bytes | int | tuple[str | bytes | int, ...]
Test = Callable[[Sequence[Any]], bool]

_INT = {int}
_NUMBERS = {int, float}


def integers(words: Sequence[Any]) -> bool:
    """Whether all are whole numbers, no further from 0 than a count can be."""
    return set(map(type, words)) == _INT and max(map(abs, words)) <= TOTAL


def naturals(words: Sequence[Any]) -> bool:
    """Whether all could be counts."""
    return set(map(type, words)) == _INT and min(words) >= 0 and max(words) <= TOTAL


def positives(words: Sequence[Any]) -> bool:
    """Whether all could be counts, and none is 0."""
    return naturals(words) and 0 not in words


def reals(words: Sequence[Any]) -> bool:
    """Whether all are finite numbers."""
    return set(map(type, words)) <= _NUMBERS and all(map(math.isfinite, words))


def items(words: Sequence[Any]) -> bool:
    """Whether all are items in their plain form: exact types, encodable, and not too long."""
    kinds = set(map(type, words))
    if kinds == {str} and max(set(map(len, words))) <= ITEM_BYTES // 4:
        return text_bytes("".join(words)) >= 0
    if kinds == _INT:
        return bool(min(words) >= -(2**63) and max(words) < 2**64)
    return all(0 <= item_bytes(word) <= ITEM_BYTES for word in words)


def text_bytes(text: str) -> int:
    """The length in UTF-8, or −1 if there is none."""
    if text.isascii():
        return len(text)
    try:
        return len(text.encode())
    except UnicodeEncodeError:
        return -1


def item_bytes(word: Any, *, nested: bool = False) -> int:
    """The size of a plain item, or −1 if it is none."""
    kind = type(word)
    if kind is str:
        return text_bytes(word)
    if kind is bytes:
        return len(word)
    if kind is int:
        return 8 if -(2**63) <= word < 2**64 else -1
    if kind is tuple and not nested and len(word) <= ITEM_PARTS:
        sizes = [item_bytes(part, nested=True) for part in word]
        return -1 if -1 in sizes else sum(sizes)
    return -1


class MessageShape(NamedTuple):
    """The form of one kind of message.

    It has one word for each test, or with `repeats`, one or more such groups, or with `optional` as well, none.
    """

    tests: tuple[Test, ...]
    repeats: bool = False
    optional: bool = False


def check_shapes(shapes: Mapping[int, MessageShape] | None, messages: Sequence[tuple[Any, ...]]) -> None:
    """Raise `ValueError` unless each message has the shape of its kind. Without shapes, all pass."""
    if shapes is None:
        return
    by_kind: dict[int, list[Any]] = {}
    for message in messages:
        kind = message[0]
        count = len(message) - 1
        shape = shapes.get(kind)
        if shape is None:
            raise ValueError(f"there is no message of kind {kind}")
        if not count and shape.optional:
            continue
        if count != len(shape.tests) and not (shape.repeats and count and count % len(shape.tests) == 0):
            raise ValueError(f"a message of kind {kind} cannot have {count} words")
        by_kind.setdefault(kind, []).extend(message[1:])
    for kind, words in by_kind.items():
        tests = shapes[kind].tests
        for place, test in enumerate(tests):
            if not test(words[place :: len(tests)]):
                raise ValueError(f"a message of kind {kind} needs {test.__name__} as word {place + 1}")


def check_rising(messages: Sequence[tuple[Any, ...]], kinds: Container[int], last: float, what: str) -> float:
    """The first words of these kinds of message never fall. Return the last."""
    for message in messages:
        if message[0] in kinds:
            if message[1] < last:
                raise ValueError(f"{what} cannot fall from {last} to {message[1]}")
            last = message[1]
    return last


def check_step(step: float, most: float) -> None:
    """Every step is chosen from a lower bound on n, so it cannot be far beyond what was reported."""
    if step > 2 * most + 2:
        raise ValueError(f"impossible round: a step of {step} after {most} elements")
