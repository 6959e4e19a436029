"""Checks of one stored value. Each returns it as the part will hold it, or raises `TypeError`."""

import contextlib
from collections.abc import Collection, Iterator
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import msgpack
import numpy as np

from ..errors import StateError, TallywireError
from .batch import Floats, Ints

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


# JOINED Reading stored records strictly, so that damage or a forgotten migration is an error and never a silent default.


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
