"""The answers in a report, each with the name and the style that it is shown in.

What is shown follows from the keys that a section of the report has, never from the metric's kind.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from . import numbers
from .numbers import Style, Worded
from .text import shown

#: A report, or a part of one. A section is the part with the answers for a metric, a label or a site.
Document = Mapping[str, Any]

SHARES = (0.5, 0.9, 0.99, 0.999)  # of the page and of `watch`
AUTOMATIC = "events"  # the count that a coordinator started with flags has, asked for or not


class Figure(NamedTuple):
    """One answer. `bounds` is None if there are no elements to answer from."""

    name: str
    bounds: Document | None
    style: Style

    @property
    def number(self) -> float | None:
        return None if self.bounds is None else self.bounds["value"]

    @property
    def words(self) -> Worded | None:
        return None if self.bounds is None else numbers.worded(self.bounds, self.style)


def shown_metrics(report: Document) -> dict[str, Document]:
    return {name: metric for name, metric in report["metrics"].items() if not is_unused_automatic(name, metric)}


def is_unused_automatic(name: str, metric: Document) -> bool:
    is_quiet = not (metric.get("used") or metric.get("conflicts") or metric.get("dropped"))
    return name == AUTOMATIC and bool(metric.get("configured")) and is_quiet


def count_style(metric: Document) -> Style:
    """A unit belongs to the values if there are any, and otherwise to the weights."""
    unit = None if "quantiles" in metric or "distinct" in metric else metric.get("unit")
    return Style(unit, metric.get("weight_decimals", 0))


def rate_style(metric: Document) -> Style:
    return Style(count_style(metric).unit, per_second=True)


def value_style(metric: Document) -> Style:
    return Style(metric.get("unit"))


def amounts(metric: Document, section: Document) -> Iterator[Figure]:
    """How many there were, and how many a second."""
    if "distinct" in section:
        yield Figure("distinct", section["distinct"], numbers.COUNT)
    if section.get("rate") and section["rate"]["value"] is not None:
        yield Figure("rate", section["rate"], rate_style(metric))
    yield Figure("count", section["count"], count_style(metric))


def percentiles(metric: Document, section: Document) -> Iterator[Figure]:
    for share, bounds in section.get("quantiles", {}).items():
        yield Figure(numbers.percentile(float(share)), bounds, value_style(metric))


def figures(metric: Document, section: Document) -> list[Figure]:
    found = [*amounts(metric, section), *percentiles(metric, section)]
    if "mean" in section:
        found.append(Figure("mean", section["mean"], value_style(metric)))
    return found


def items(metric: Document, rows: Sequence[Document], most_chars: int) -> list[Figure]:
    """Text that would look like another item of the list, as "1" beside 1 does, gets quotes."""
    names = [shown(_spelt(row), most_chars) for row in rows]
    is_text = [isinstance(row["item"], str) and not row.get("bytes") for row in rows]
    others = {name for name, text in zip(names, is_text, strict=True) if not text}
    return [
        Figure(f'"{name}"' if text and name in others else name, row, count_style(metric))
        for name, text, row in zip(names, is_text, rows, strict=True)
    ]


def _spelt(row: Document) -> Any:
    return f"b'{row['item']}'" if row.get("bytes") is True else row["item"]


def share_of(metric: Document, item: Figure) -> str:
    """Of all elements. Both are estimates, so the item's may be the larger."""
    number = item.number or 0
    return numbers.rough_percent(number and number / max(metric["count"]["value"] or 0, number))


def label_heads(metric: Document) -> list[str]:
    """A coordinator of the first release gives only `by`."""
    return list(metric.get("label_names") or ([metric["by"]] if "by" in metric else []))


def label_values(metric: Document, key: str, section: Document) -> list[str]:
    return [section["where"][head] for head in label_heads(metric)] if "where" in section else [key]


def largest_labels(metric: Document) -> list[tuple[str, Document]]:
    return sorted(metric.get("labels", {}).items(), key=lambda entry: -(entry[1]["count"]["value"] or 0))


def overflows(metric: Document) -> bool:
    count = metric.get("overflow", {}).get("count", {})
    return bool(count.get("value") or count.get("exact"))


def outside(bounds: Document) -> bool:
    """Whether a run's check found the exact answer outside the bounds."""
    exact, low, high = bounds.get("exact"), bounds["low"], bounds["high"]
    if exact is None:
        return False
    slack = 1e-14 * abs(exact)
    return bool((low is not None and exact < low - slack) or (high is not None and exact > high + slack))
