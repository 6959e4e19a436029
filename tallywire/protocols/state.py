"""A protocol's state as plain data, and back.

A built-in part names its fields in `stored`, and state with any other fields is refused. A field's
type is its annotation on the class, or else that of its value in a newly made part. A user's
protocol declares nothing: its state is whatever public attributes it has.
"""

import contextlib
from collections.abc import Collection, Iterator
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from ..errors import StateError, TallywireError
from .base import Stateful
from .batch import Floats, Ints
from .migrations import VERSION, migrated

# JOINED Checks of one stored value. Each returns it as the part will hold it, or raises `TypeError`.

_SCALARS: dict[Any, type] = {int: Integral, float: Real, bool: bool, str: str, bytes: bytes, NoneType: NoneType}
_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64}
_CONTAINERS = (list, set, dict, tuple)


def typed(value: Any, annotation: Any) -> Any:
    """Check a value against an annotation, all the way down. Tuples become named records again.

    An annotation that is none of the plain types, such as `Any`, accepts everything.
    """
    container = get_origin(annotation) or annotation
    members = get_args(annotation)
    if annotation in _SCALARS:
        return _each([value], annotation)[0]
    if annotation in _DTYPES:
        return _array(value, _DTYPES[annotation])
    if container in (Union, UnionType):
        return _one_of(value, members)
    if hasattr(annotation, "_fields"):
        return annotation(*_record(value, tuple(annotation.__annotations__.values())))
    if container not in _CONTAINERS:
        return value
    _expect(value, container)
    if not members:
        return value
    if container is dict:
        return dict(zip(_each(value, members[0]), _each(value.values(), members[1]), strict=True))
    if container is tuple and members[-1] is not Ellipsis:
        return _record(value, members)
    return container(_each(value, members[0]))


def like(value: Any, fresh: Any) -> Any:
    """Check a value that has no annotation against the one that a new part starts with."""
    if isinstance(fresh, np.ndarray):
        _array(value, fresh.dtype.type)
        if value.ndim != fresh.ndim:
            raise TypeError(f"expected an array of {fresh.ndim} dimensions, found {value.ndim}")
        return value
    return value if fresh is None else typed(value, float if type(fresh) is int else type(fresh))


def _expect(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")


def _each(values: Collection[Any], annotation: Any) -> list[Any]:
    if annotation is Any:
        return list(values)
    if annotation not in _SCALARS:
        return [typed(value, annotation) for value in values]
    for kind in set(map(type, values)):  # one test for each type, as a table may have a million entries
        if not issubclass(kind, _SCALARS[annotation]):
            raise TypeError(f"expected {annotation.__name__}, found {kind.__name__}")
    return list(values)


def _array(value: Any, dtype: type) -> Any:
    _expect(value, np.ndarray)
    if value.dtype.type is not dtype or not value.ndim:
        raise TypeError(f"expected an array of {dtype.__name__}, found {value.dtype} of shape {value.shape}")
    return value


def _one_of(value: Any, choices: tuple[Any, ...]) -> Any:
    for choice in choices:
        with contextlib.suppress(TypeError):
            return typed(value, choice)
    raise TypeError(f"this {type(value).__name__} is of none of the allowed types")


def _record(value: Any, members: tuple[Any, ...]) -> tuple[Any, ...]:
    _expect(value, tuple)
    if len(value) != len(members):
        raise TypeError(f"expected {len(members)} members, found {len(value)}")
    return tuple(map(typed, value, members))


def fields_of(stored: Any, what: str, /, **types: type | UnionType) -> list[Any]:
    """The values of a record that has exactly these fields, in the order in which they are named here."""
    if type(stored) is not dict:
        raise StateError(f"the stored {what} is not a record")
    for name in stored.keys() - types.keys():
        raise StateError(f"the stored {what} has an unknown field {name!r:.60}")
    for name, expected in types.items():
        if name not in stored:
            raise StateError(f"the stored {what} lacks the field {name!r}")
        if not isinstance(stored[name], expected):
            raise StateError(f"the field {name!r} of the stored {what} has the wrong type")
    return [stored[name] for name in types]


@contextlib.contextmanager
def recovering() -> Iterator[None]:
    """Whatever goes wrong while stored state is loaded, the cause is that state."""
    try:
        yield
    except StateError:
        raise
    except (
        TallywireError,
        msgpack.UnpackException,
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise StateError(f"the stored state is damaged ({error!r:.200}); restore it, or move it away") from None


_GIVEN = ("setting", "rng")  # the driver supplies these again


def state_of(part: Stateful) -> dict[str, Any]:
    """The part's fields by name. They are not copies, so pack them before the part changes."""
    return {name: _plain(value) for name, value in _fields(part).items()}


def restore(part: Stateful, state: dict[str, Any], version: int = VERSION) -> None:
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
    if isinstance(value, Stateful):
        return space(list(_fields(value).values()))
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, dict):
        flat = set(map(type, value.values())) <= {int, float}
        return len(value) + (len(value) if flat else space(list(value.values())))
    if isinstance(value, list | tuple | set):
        return sum(map(space, value))
    return 1


def _declared(part: Stateful) -> tuple[str, ...] | None:
    """None for a user's class, where an attribute called `stored` may mean anything."""
    return part.stored if type(part).__module__.startswith("tallywire.") else None


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _is_public(name: str) -> bool:
    return not name.startswith("_") and name not in _GIVEN


def _fields(part: Stateful) -> dict[str, Any]:
    declared = _declared(part)
    if declared is None:
        return {name: value for name, value in vars(part).items() if _is_public(name)}
    return {name: getattr(part, name) for name in declared}


def _check_names(part: Stateful, state: dict[str, Any]) -> None:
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


def _restore_field(part: Stateful, name: str, value: Any, version: int) -> None:
    kind: type = type(part)
    fresh: Any = getattr(part, name, None)
    if isinstance(fresh, Stateful):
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
    return isinstance(value, list) and bool(value) and isinstance(value[0], Stateful)


def _plain(value: Any) -> Any:
    if isinstance(value, Stateful):
        return state_of(value)
    if _holds_parts(value):
        return [state_of(inner) for inner in value]
    return value
