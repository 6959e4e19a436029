"""A query string as checked values. A misspelt or repeated parameter is an error, never a silent default."""

import json
from collections.abc import Sequence
from typing import Any

from starlette.datastructures import QueryParams

from .. import limits
from ..core.answers.queries import number_from_text, plain_argument, time_from_text, whole_from_text
from ..core.answers.report import QUANTILES
from ..errors import InvalidValue

#: Among the known names, it stands for `where.route`, `where.status` and so on.
WHERE = "where.NAME"

_WHERE_PREFIX = "where."


class Parameters:
    """Only the `known` names may occur, and only the `repeatable` ones more than once."""

    def __init__(self, query: QueryParams, *known: str, repeatable: Sequence[str] = ()) -> None:
        for name in query:
            if (WHERE if name.startswith(_WHERE_PREFIX) else name) not in known:
                raise InvalidValue(f"there is no parameter {name!r:.40} here; there are {', '.join(known)}")
            if name not in repeatable and len(query.getlist(name)) > 1:
                raise InvalidValue(f"the parameter {name!r:.40} is given more than once")
        self._query = query

    def __contains__(self, name: str) -> bool:
        return name in self._query

    def text(self, name: str) -> str:
        if name not in self._query:
            raise InvalidValue(f"the parameter {name} is missing")
        return self._query[name]

    def texts(self, name: str) -> list[str]:
        return self._query.getlist(name)

    def whole(self, name: str) -> int | None:
        return whole_from_text(name, self.text(name)) if name in self else None

    def time(self, name: str) -> float | None:
        return time_from_text(name, self.text(name)) if name in self else None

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

    def where(self) -> dict[str, str]:
        given = self._query.items()
        return {name.removeprefix(_WHERE_PREFIX): value for name, value in given if name.startswith(_WHERE_PREFIX)}

    def last(self) -> int | None:
        return self.whole("last")

    def top(self) -> int:
        top: int = plain_argument("top", self.whole("top"))
        if top > limits.HTTP_TOP:
            raise InvalidValue(f"top may be at most {limits.HTTP_TOP:,}, not {top:,}")
        return top

    def quantiles(self) -> Sequence[float]:
        if "quantiles" not in self:
            return QUANTILES
        parts = [part for part in self.text("quantiles").split(",") if part]
        if len(parts) > limits.HTTP_QUANTILES:
            raise InvalidValue(f"quantiles may list at most {limits.HTTP_QUANTILES} shares, not {len(parts):,}")
        return [plain_argument("quantile", number_from_text("quantiles", part)) for part in parts]
