"""`/api/OPERATION`: each query of a `View`, with its answer spelt as in the report."""

from typing import Any

from starlette.datastructures import QueryParams

from ..actors.coordinator.serve import Coordinator
from ..answers.report import bounds, json_item
from ..answers.view import View
from ..errors import InvalidValue
from .parameters import Parameters

#: Each operation's own parameters.
OPERATIONS = {
    "count": (),
    "frequency": ("item", "item_json"),
    "top": ("top",),
    "heavy_hitters": ("share",),
    "rank": ("value",),
    "quantile": ("share",),
    "labels": (),
}


def answer(coordinator: Coordinator, operation: str, query: QueryParams) -> dict[str, Any]:
    given = Parameters(query, "metric", "label", "overflow", "last", *OPERATIONS[operation])
    view = coordinator[given.text("metric")]
    if (last := given.last()) is not None:
        view = view.last(last)
    if given.flag("overflow"):
        if "label" in given:
            raise InvalidValue("give label or overflow, not both")
        view = view.overflow()
    elif "label" in given:
        view = view.label(given.text("label"))
    count = view.count()
    return {"answer": _ask(view, operation, given), "dropped": count.dropped, "disconnected": list(count.disconnected)}


def _ask(view: View, operation: str, given: Parameters) -> Any:
    match operation:
        case "count":
            return bounds(view.count())
        case "frequency":
            return bounds(view.frequency(_item(given)))
        case "rank":
            return bounds(view.rank(given.number("value")))
        case "quantile":
            estimate = view.quantile(given.number("share"))
            return estimate and bounds(estimate)
        case "labels":
            return view.labels()
    rows = view.top(given.top()) if operation == "top" else view.heavy_hitters(given.number("share"))
    return [{"item": json_item(item), **bounds(estimate)} for item, estimate in rows]


def _item(given: Parameters) -> Any:
    if "item_json" not in given:
        return given.text("item")
    if "item" in given:
        raise InvalidValue("give item or item_json, not both")
    item = given.json("item_json")
    return tuple(item) if isinstance(item, list) else item
