"""Single answers as JSON-ready data, for reports, HTTP and the command line."""

import json
import math
from collections.abc import Sequence
from typing import Any

from .queries import Estimate, Items

Document = dict[str, Any]


def json_answer(answer: Any) -> Any:
    """Any query's answer."""
    if isinstance(answer, Estimate):
        return bounds(answer)
    if isinstance(answer, Items):
        return item_rows(answer)
    return answer and [list(label) if isinstance(label, tuple) else label for label in answer]


def bounds(estimate: Estimate) -> dict[str, Any]:
    """JSON has no infinity and no NaN, so those become null."""
    value, low, high = estimate
    found = {"value": finite(value), "low": finite(low), "high": finite(high)}
    if estimate.wide:
        found["wide"] = True
    return found


def item_rows(estimates: Sequence[tuple[Any, Estimate]]) -> list[dict[str, Any]]:
    return [{"item": json_item(item), **bounds(estimate), **_bytes_mark(item)} for item, estimate in estimates]


def json_item(item: Any) -> Any:
    if isinstance(item, tuple):
        return [json_item(part) for part in item]
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else item


def quantile_name(share: float) -> str:
    return f"{share:.12g}"


def label_key(label: Any) -> str:
    """A label as the key of a JSON object. Several values are the JSON text of their list."""
    return label if isinstance(label, str) else json.dumps(label, ensure_ascii=False, separators=(",", ":"))


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _bytes_mark(item: Any) -> dict[str, Any]:
    """JSON has no bytes, so such an item is marked, to keep it apart from text that reads the same."""
    if isinstance(item, tuple):
        marks = [isinstance(part, bytes) for part in item]
        return {"bytes": marks} if any(marks) else {}
    return {"bytes": True} if isinstance(item, bytes) else {}
