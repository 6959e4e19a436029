"""`/api/report`, and `/api/NAME` for each row of the table of queries, with its answer spelt as in the report."""

from typing import Any

from starlette.datastructures import QueryParams

from ..actors.serve import CoordinatorServer
from ..core.answers import queries
from ..core.answers.engine import Query
from ..core.answers.queries import QUERIES, shaped
from ..core.answers.report import served_report, spelt
from ..core.scope import Scope, plain_where, where_label
from ..errors import InvalidValue
from .parameters import WHERE, Parameters

OPERATIONS = QUERIES

_NARROWING = ("metric", "label", WHERE, "site", "last", "age", "at")
_ITEM = ("item", "item_json", "item_hex")  # as text; as a number or a list; as bytes


async def report(coordinator: CoordinatorServer, query: QueryParams) -> dict[str, Any]:
    known = ("top", "quantiles", *_NARROWING, "by_site", "rates", "most_labels")
    given = Parameters(query, *known, repeatable=("metric", "label"))
    return await served_report(
        coordinator.engine,
        coordinator.traffic,
        given.top(),
        given.quantiles(),
        given.last(),
        metrics=given.texts("metric"),
        label=_label(given),
        where=given.where(),
        site=query.get("site"),
        age=given.whole("age"),
        at=given.time("at"),
        by_site=given.flag("by_site"),
        rates=given.flag("rates"),
        most_labels=given.whole("most_labels"),
    )


async def answer(coordinator: CoordinatorServer, operation: str, query: QueryParams) -> dict[str, Any]:
    parameter = QUERIES[operation].parameter
    own = () if parameter is None else _ITEM if parameter is queries.ITEM else (parameter.name,)
    given = Parameters(query, *_NARROWING, "overflow", *own, repeatable=("label",))
    metric = coordinator[given.text("metric")].metric
    where = plain_where(given.where())
    if (label := _label(given)) is not None:
        where = plain_where(dict(where_label(metric, label) + where))
    times = given.last(), given.whole("age"), given.time("at")
    scope = Scope(where, given.flag("overflow"), *times, query.get("site"))
    result = await coordinator.engine.served(Query(metric.name, operation, _argument(parameter, given), scope))
    notes = {"missing": result.missing, "incomplete": result.incomplete}
    return {
        "answer": spelt(shaped(operation, result)),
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
