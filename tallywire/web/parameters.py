"""A query string as checked values. A misspelt or repeated parameter is an error, never a silent default."""

import json
from typing import Any

from starlette.datastructures import QueryParams

from ..answers.engine import checked_argument
from ..answers.report import QUANTILES
from ..errors import InvalidValue
from . import limits


class Parameters:
    def __init__(self, query: QueryParams, *known: str) -> None:
        for name in query:
            if name not in known:
                raise InvalidValue(f"there is no parameter {name!r:.40} here; there are {', '.join(known)}")
            if len(query.getlist(name)) > 1:
                raise InvalidValue(f"the parameter {name} is given more than once")
        self._query = query

    def __contains__(self, name: str) -> bool:
        return name in self._query

    def text(self, name: str) -> str:
        if name not in self._query:
            raise InvalidValue(f"the parameter {name} is missing")
        return self._query[name]

    def number(self, name: str) -> float:
        return _number(name, self.text(name))

    def json(self, name: str) -> Any:
        text = self.text(name)
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise InvalidValue(f"{name} must be JSON, not {text!r:.40}") from None

    def flag(self, name: str) -> bool:
        text = self._query.get(name, "false")
        if text not in ("true", "false"):
            raise InvalidValue(f"{name} must be true or false, not {text!r:.40}")
        return text == "true"

    def last(self) -> int | None:
        return self._whole("last") if "last" in self else None

    def top(self) -> int:
        top = self._whole("top") if "top" in self else 10
        if top > limits.TOP:
            raise InvalidValue(f"top may be at most {limits.TOP:,}, not {top:,}")
        return top

    def quantiles(self) -> list[float]:
        if "quantiles" not in self:
            return list(QUANTILES)
        parts = [part for part in self.text("quantiles").split(",") if part]
        if len(parts) > limits.QUANTILES:
            raise InvalidValue(f"quantiles may list at most {limits.QUANTILES} shares, not {len(parts):,}")
        return [checked_argument("quantile", _number("quantiles", part)) for part in parts]

    def _whole(self, name: str) -> int:
        text = self.text(name)
        if not (text.isdecimal() and len(text) < 19):
            raise InvalidValue(f"{name} must be a whole number, not {text!r:.40}")
        return int(text)


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InvalidValue(f"{name} must be a number, not {text!r:.40}") from None
