"""Reading stored records strictly, so that damage or a forgotten migration is an error and never a silent default."""

import contextlib
from collections.abc import Iterator
from types import UnionType
from typing import Any

import msgpack

from ..errors import StateError, TallywireError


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
