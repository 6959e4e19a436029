"""A protocol half's state as plain data, and back."""

from typing import Any

import numpy as np

from .base import Part

_GIVEN = ("setting", "rng")


def state_of(part: Part) -> dict[str, Any]:
    return {name: _plain(value) for name, value in _attributes(part).items()}


def restore(part: Part, state: dict[str, Any], version: int = 2) -> None:
    """Load the result of `state_of`, written in this version of the stored format, into a newly made part."""
    for name, value in state.items():
        current = getattr(part, name, None)
        if isinstance(current, Part):
            restore(current, value)
        elif _holds_parts(current):
            for inner, inner_state in zip(current, value, strict=True):  # type: ignore[arg-type]
                restore(inner, inner_state)
        else:
            setattr(part, name, value)


def space(value: Any) -> int:
    """The paper's measure of memory: the numbers and items held, including reserved array space."""
    if isinstance(value, Part):
        return space(list(_attributes(value).values()))
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, dict):
        flat = set(map(type, value.values())) <= {int, float}
        return len(value) + (len(value) if flat else space(list(value.values())))
    if isinstance(value, list | tuple | set):
        return sum(map(space, value))
    return 1


def _attributes(part: Part) -> dict[str, Any]:
    return {name: value for name, value in vars(part).items() if name[0] != "_" and name not in _GIVEN}


def _holds_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Part)


def _plain(value: Any) -> Any:
    if isinstance(value, Part):
        return state_of(value)
    return [state_of(inner) for inner in value] if _holds_parts(value) else value
