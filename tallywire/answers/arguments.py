"""The arguments that queries take, from Python and as text."""

import contextlib
import math
import numbers
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ..errors import InvalidValue
from ..metrics.elements import plain_item, shown


class Parameter(NamedTuple):
    """The one argument of a query."""

    name: str  # in a URL
    plain: Callable[[str, Any], Any]  # takes the query's name, for its error, and the argument
    from_text: Callable[[str, str], Any]  # takes the parameter's name, for its error, and the text
    default: Any = None


def number_from_text(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidValue(f"{name} must be a number, not {text!r:.40}") from None


def whole_from_text(name: str, text: str) -> int:
    if not (text.isdecimal() and len(text) < 19):
        raise InvalidValue(f"{name} must be a whole number, not {text!r:.40}")
    return int(text)


def time_from_text(name: str, text: str) -> float:
    """From Unix seconds, or a date or time in ISO 8601, which is in UTC unless it says otherwise."""
    with contextlib.suppress(ValueError):
        return float(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InvalidValue(f"{name} must be a time such as 2026-03-01 or 2026-03-01T14:30, not {text!r:.40}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _float(argument: Any) -> float:
    """NaN if it is no number."""
    if type(argument) is float:
        return argument
    if isinstance(argument, numbers.Real) and not isinstance(argument, bool):
        with contextlib.suppress(OverflowError, TypeError):
            return float(argument)
    return math.nan


def _share(query: str, argument: Any) -> float:
    if not 0 <= (share := _float(argument)) <= 1:
        raise InvalidValue(f"{query}() takes a share from 0 to 1, not {shown(argument)}")
    return share


def _value(query: str, argument: Any) -> float:
    if math.isnan(value := _float(argument)):
        raise InvalidValue(f"{query}() takes a number, not {shown(argument)}")
    return value


def _length(query: str, argument: Any) -> int:
    if not (0 <= (length := _float(argument)) < 2**62 and length.is_integer()):
        raise InvalidValue(f"{query}() takes a whole number, not {shown(argument)}")
    return int(length)


SHARE = Parameter("share", _share, number_from_text)
VALUE = Parameter("value", _value, number_from_text)
LENGTH = Parameter("top", _length, whole_from_text, default=10)
ITEM = Parameter("item", lambda _, item: plain_item(item), lambda _, text: text)
