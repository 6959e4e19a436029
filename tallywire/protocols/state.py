"""A protocol's state as plain data, and back.

A built-in part names its fields in `stored`, and state with any other fields is refused. A field's
type is its annotation on the class, or else that of its value in a newly made part. A user's
protocol declares nothing: its state is whatever public attributes it has.
"""

from functools import cache
from typing import Any, get_type_hints

import numpy as np

from ..errors import StateError
from .base import Part
from .fields import like, typed
from .migrations import VERSION, migrated

_GIVEN = ("setting", "rng")  # the driver supplies these again


def state_of(part: Part) -> dict[str, Any]:
    """The part's fields by name. They are not copies, so pack them before the part changes."""
    return {name: _plain(value) for name, value in _fields(part).items()}


def restore(part: Part, state: dict[str, Any], version: int = VERSION) -> None:
    """Load the result of `state_of`, written in this version of the stored format, into a newly made part.

    Raises `StateError` if a field is missing, unknown or of the wrong type. The part is then of no use.
    """
    owner = type(part).__name__
    if type(state) is not dict or not all(type(name) is str for name in state):
        raise StateError(f"the stored state of a {owner} is not a table of fields")
    state = migrated(part, state, version)
    _check_names(part, state)
    for name, value in state.items():
        try:
            _restore_field(part, name, value, version)
        except (TypeError, AttributeError) as error:
            raise StateError(f"the stored field {name!r:.60} of a {owner} is damaged: {error}") from None


def space(value: Any) -> int:
    """The paper's measure of memory: the numbers and items held, including reserved array space."""
    if isinstance(value, Part):
        return space(list(_fields(value).values()))
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, dict):
        flat = set(map(type, value.values())) <= {int, float}
        return len(value) + (len(value) if flat else space(list(value.values())))
    if isinstance(value, list | tuple | set):
        return sum(map(space, value))
    return 1


def _declared(part: Part) -> tuple[str, ...] | None:
    """None for a user's class, where an attribute called `stored` may mean anything."""
    return part.stored if type(part).__module__.startswith("tallywire.") else None


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _is_public(name: str) -> bool:
    return not name.startswith("_") and name not in _GIVEN


def _fields(part: Part) -> dict[str, Any]:
    declared = _declared(part)
    if declared is None:
        return {name: value for name, value in vars(part).items() if _is_public(name)}
    return {name: getattr(part, name) for name in declared}


def _check_names(part: Part, state: dict[str, Any]) -> None:
    declared = _declared(part)
    if declared is None:
        unknown = [name for name in state if not _is_public(name) or callable(getattr(type(part), name, None))]
    else:
        unknown = [name for name in state if name not in declared]
    if unknown:
        raise StateError(f"the stored state of a {type(part).__name__} has the unknown field {unknown[0]!r:.60}")
    for name in declared or ():
        if name not in state:
            raise StateError(f"the stored state of a {type(part).__name__} lacks the field {name!r}")


def _restore_field(part: Part, name: str, value: Any, version: int) -> None:
    kind: type = type(part)
    fresh: Any = getattr(part, name, None)
    if isinstance(fresh, Part):
        restore(fresh, value, version)
    elif _holds_parts(fresh):
        if type(value) is not list or len(value) != len(fresh):
            raise TypeError("it has the wrong number of parts")
        for inner, inner_state in zip(fresh, value, strict=True):
            restore(inner, inner_state, version)
    elif _declared(part) is None:
        setattr(part, name, value)
    elif name in (annotations := _annotations(kind)) and not isinstance(fresh, np.ndarray):
        setattr(part, name, typed(value, annotations[name]))
    else:
        setattr(part, name, like(value, fresh))


def _holds_parts(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Part)


def _plain(value: Any) -> Any:
    if isinstance(value, Part):
        return state_of(value)
    if _holds_parts(value):
        return [state_of(inner) for inner in value]
    return value
