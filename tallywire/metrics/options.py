"""Checks of single options. Each returns the option in its plain form, or raises `ConfigError`."""

import numbers
import re
from datetime import timedelta
from typing import Any

from ..errors import ConfigError
from ..limits import NAME_CHARS
from ..protocols.shapes import text_bytes
from . import limits
from .elements import shown

_DURATION = re.compile(r"(\d+(?:\.\d+)?) *(ms|s|m|h|d|)")
_DURATION_SECONDS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def check_name(name: object, what: str, most: int = NAME_CHARS) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= most or text_bytes(name) < 0:
        raise ConfigError(f"{what} must be text of 1 to {most:,} characters, not {shown(name)}")


def whole(value: Any, most: int, what: str) -> int:
    if not _is_number(value) or not 1 <= value <= most or value % 1:
        raise ConfigError(f"{what} must be a whole number from 1 to {most:,}, not {shown(value)}")
    return int(value)


def within(value: Any, low: float, high: float, what: str) -> float:
    if not _is_number(value) or not low <= value <= high:
        raise ConfigError(f"{what} must be a number from {low:g} to {high:g}, not {shown(value)}")
    return float(value)


def seconds(duration: Any, what: str) -> float:
    """From seconds, a timedelta, or text such as "5m"."""
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    elif isinstance(duration, str):
        match = _DURATION.fullmatch(duration.strip())
        if not match:
            raise ConfigError(f"{what} must be a duration such as 30s, 5m, 1h or 1d, not {shown(duration)}")
        duration = float(match[1]) * _DURATION_SECONDS[match[2]]
    return within(duration, limits.SHORTEST_PANE, limits.LONGEST_WINDOW, f"{what}, in seconds,")


def names_of_labels(by: Any) -> str | tuple[str, ...] | None:
    """None for no name, text for one, and a tuple for several."""
    if by is None:
        return None
    names = tuple(by) if isinstance(by, tuple | list) else (by,)
    if len(names) > limits.LABEL_NAMES:
        raise ConfigError(f"`by` may name {limits.LABEL_NAMES} labels, not {len(names):,}")
    for place, name in enumerate(names):
        check_name(name, "`by`")
        if name in names[:place]:
            raise ConfigError(f"`by` names the label {name!r} twice")
    return names[0] if len(names) == 1 else names or None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
