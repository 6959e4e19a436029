"""The JSON API: `/api/report`, and `/api/NAME` for each row of the table of queries, formatted as in the report."""

import json
from collections.abc import Sequence
from typing import Any

from starlette.datastructures import QueryParams

from .. import limits
from ..actors.serve import CoordinatorServer
from ..core.answers import queries
from ..core.answers.documents import json_answer
from ..core.answers.engine import Query
from ..core.answers.queries import QUERIES, number_from_text, plain_argument, shaped, time_from_text, whole_from_text
from ..core.answers.report import QUANTILES, served_report
from ..core.matchers import Matcher, Where, added, read_one, unrepeated
from ..core.metrics.metric import label_value
from ..core.scope import Scope, where_label
from ..errors import InvalidValue

WHERE_PREFIX = "where."

#: Among the known names, it stands for `where.route`, `where.status` and so on.
_ANY_WHERE = "where.NAME"

_PART = ("metric", "label", _ANY_WHERE, "site", "last", "age", "at")  # a metric, and a scope within it
_ITEM = ("item", "item_json", "item_hex")  # as text; as a number or a list; as bytes


class Parameters:
    """A query string, read as checked values. A misspelt or repeated parameter is an error, never a silent default.

    Only the `known` names may occur, and only the `repeatable` ones more than once.
    """

    def __init__(self, query: QueryParams, *known: str, repeatable: Sequence[str] = ()) -> None:
        for name in query:
            if (_ANY_WHERE if name.startswith(WHERE_PREFIX) else name) not in known:
                raise InvalidValue(f"there is no parameter {name!r:.40} here; there are {', '.join(known)}")
            if name not in repeatable and not name.startswith(WHERE_PREFIX) and len(query.getlist(name)) > 1:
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


def where_values(query: QueryParams) -> Where:
    """The matchers, each of which follows `where.`, as in `where.status!=500`. A value to equal is taken as it is."""
    given = [(name.removeprefix(WHERE_PREFIX), it) for name, it in query.multi_items() if name.startswith(WHERE_PREFIX)]
    return unrepeated(_matcher(name, value) for name, value in given)


def _matcher(name: str, value: str) -> Matcher:
    if "!~" in name or name.endswith("!") or value.startswith("~"):
        return read_one(name if "!~" in name and not value else f"{name}={value}")
    return Matcher(name, label_value(value))


async def report(coordinator: CoordinatorServer, query: QueryParams) -> dict[str, Any]:
    known = ("top", "quantiles", *_PART, "by_site", "rates", "most_labels", "overview")
    given = Parameters(query, *known, repeatable=("metric", "label"))
    return await served_report(
        coordinator.engine,
        coordinator.traffic,
        given.top(),
        given.quantiles(),
        given.last(),
        metrics=given.texts("metric"),
        label=_label(given),
        where=where_values(query),
        site=query.get("site"),
        age=given.whole("age"),
        at=given.time("at"),
        by_site=given.flag("by_site"),
        rates=given.flag("rates"),
        most_labels=given.whole("most_labels"),
        overview=given.flag("overview"),
    )


async def answer(coordinator: CoordinatorServer, operation: str, query: QueryParams) -> dict[str, Any]:
    parameter = QUERIES[operation].parameter
    own = () if parameter is None else _ITEM if parameter is queries.ITEM else (parameter.name,)
    given = Parameters(query, *_PART, "overflow", *own, repeatable=("label",))
    metric = coordinator[given.text("metric")].metric
    where = where_values(query)
    if (label := _label(given)) is not None:
        where = added(where_label(metric, label), where)
    times = given.last(), given.whole("age"), given.time("at")
    scope = Scope(where, given.flag("overflow"), *times, query.get("site"))
    result = await coordinator.engine.served(Query(metric.name, operation, _argument(parameter, given), scope))
    notes = {
        "missing": result.missing,
        "incomplete": result.incomplete,
        "unlisted": result.incomplete and result.unlisted,
    }
    return {
        "answer": json_answer(shaped(operation, result)),
        "dropped": result.dropped,
        "disconnected": list(result.disconnected),
        **{name: note for name, note in notes.items() if note},
    }


def _label(given: Parameters) -> str | tuple[str, ...] | None:
    values = given.texts("label")
    return values[0] if len(values) == 1 else tuple(values) or None


def _argument(parameter: queries.Parameter | None, given: Parameters) -> Any:
    if parameter is None:
        return None
    if parameter is queries.ITEM:
        return _item(given)
    if parameter is queries.LENGTH:
        return given.top()
    if parameter.name not in given and parameter.default is not None:
        return parameter.default
    return parameter.from_text(parameter.name, given.text(parameter.name))


def _item(given: Parameters) -> Any:
    forms = [name for name in _ITEM if name in given]
    if len(forms) > 1:
        raise InvalidValue(f"give {forms[0]} or {forms[1]}, not both")
    if "item_json" in given:
        item = given.json("item_json")
        return tuple(item) if isinstance(item, list) else item
    if "item_hex" not in given:
        return given.text("item")
    try:
        return bytes.fromhex(given.text("item_hex"))
    except ValueError:
        raise InvalidValue(
            f"item_hex must be pairs of hexadecimal digits, not {given.text('item_hex')!r:.40}"
        ) from None
