"""Which answers of a report are shown, under which names and in which order. The terminal and the page share this.

What is shown follows from the keys that a section of the report has, never from the metric's kind.
"""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from . import formatting
from .formatting import FormattedEstimate, NumberStyle, shown

#: A report, or a part of one. A section is the part with the answers for a metric, a label or a site.
Document = Mapping[str, Any]

SHARES = (0.5, 0.9, 0.99, 0.999)  # of the page and of `watch`
AUTOMATIC = "events"  # the count that a coordinator started with flags has, asked for or not

_ROUGH = 0.25  # bounds that are further apart than this share of the estimate get a mark where no range is shown


class Figure(NamedTuple):
    """One answer, with the name and the style that it is shown in. `bounds` is None if there are no elements."""

    name: str
    bounds: Document | None
    style: NumberStyle

    @property
    def number(self) -> float | None:
        return None if self.bounds is None else self.bounds["value"]

    @property
    def formatted(self) -> FormattedEstimate | None:
        return None if self.bounds is None else formatting.format_estimate(self.bounds, self.style)


def shown_metrics(report: Document) -> dict[str, Document]:
    return {name: metric for name, metric in report["metrics"].items() if not is_unused_automatic(name, metric)}


def is_unused_automatic(name: str, metric: Document) -> bool:
    is_quiet = not (metric.get("used") or metric.get("conflicts") or metric.get("dropped"))
    return name == AUTOMATIC and bool(metric.get("configured")) and is_quiet


def count_style(metric: Document) -> NumberStyle:
    """A unit belongs to the values if there are any, and otherwise to the weights."""
    unit = None if "quantiles" in metric or "distinct" in metric else metric.get("unit")
    return NumberStyle(unit, metric.get("weight_decimals", 0))


def rate_style(metric: Document) -> NumberStyle:
    return NumberStyle(count_style(metric).unit, per_second=True)


def value_style(metric: Document) -> NumberStyle:
    return NumberStyle(metric.get("unit"))


def amounts(metric: Document, section: Document) -> Iterator[Figure]:
    """How many there were, and how many a second."""
    if "distinct" in section:
        yield Figure("distinct", section["distinct"], formatting.COUNT)
    if section.get("rate") and section["rate"]["value"] is not None:
        yield Figure("rate", section["rate"], rate_style(metric))
    yield Figure("count", section["count"], count_style(metric))


def percentiles(metric: Document, section: Document) -> Iterator[Figure]:
    for share, bounds in section.get("quantiles", {}).items():
        yield Figure(formatting.percentile(float(share)), bounds, value_style(metric))


def figures(metric: Document, section: Document) -> list[Figure]:
    found = [*amounts(metric, section), *percentiles(metric, section)]
    if "mean" in section:
        found.append(Figure("mean", section["mean"], value_style(metric)))
    return found


def items(metric: Document, rows: Sequence[Document], most_chars: int) -> list[Figure]:
    """Text that would look like another item of the list, as "1" beside 1 does, gets quotes."""
    names = [shown(_item_of(row), most_chars) for row in rows]
    is_text = [isinstance(row["item"], str) and not row.get("bytes") for row in rows]
    others = {name for name, text in zip(names, is_text, strict=True) if not text}
    return [
        Figure(f'"{name}"' if text and name in others else name, row, count_style(metric))
        for name, text, row in zip(names, is_text, rows, strict=True)
    ]


def _item_of(row: Document) -> Any:
    return f"b'{row['item']}'" if row.get("bytes") is True else row["item"]


def share_of(metric: Document, item: Figure) -> str:
    """Of all elements. Both are estimates, so the item's may be the larger."""
    number = item.number or 0
    return formatting.rough_percent(number and number / max(metric["count"]["value"] or 0, number))


def brief(figure: Figure) -> str:
    """The estimate alone, marked if its bounds are far apart."""
    formatted = figure.formatted
    if figure.bounds is None or formatted is None:
        return "–"
    value, low, high = (figure.bounds[name] for name in ("value", "low", "high"))
    is_rough = formatted.range and value is not None and (None in (low, high) or high - low > _ROUGH * abs(value))
    return f"≈{formatted.value}" if is_rough else formatted.value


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


# Labels or sites side by side, in rows that can be sorted.


SITE = "site"

_SLOW = 2  # times the median of the other sites; ordinary hosts differ by less
_EVIDENCE = 5  # elements beyond a percentile, so that one stray request does not mark a site


class Order(NamedTuple):
    """The sort order of a comparison: by a column of numbers, or by one of its `heads`."""

    column: str
    rising: bool = False


class ComparisonRow(NamedTuple):
    """The figures of one label or site. `names` are not yet made printable."""

    names: Sequence[str]
    section: Document
    cells: Sequence[Figure]
    slow: frozenset[str] = frozenset()  # the columns in which it is surely far above the others


class Comparison(NamedTuple):
    """A table of a metric's labels or sites. `heads` are the names of the labels, or just `SITE`."""

    heads: Sequence[str]
    columns: Sequence[str]
    rows: Sequence[ComparisonRow]
    order: Order
    overflow: ComparisonRow | None = None
    unlisted: int = 0  # smaller ones that the report leaves out


def compare_labels(metric: Document, order: Order | None) -> Comparison | None:
    """The largest first, unless there is an order that fits."""
    labels = largest_labels(metric)
    overflow = _comparison_row(metric, ["(overflow)"], metric["overflow"]) if overflows(metric) else None
    if not labels and overflow is None:
        return None
    heads = label_heads(metric)
    columns = columns_of(metric)
    rows = [_comparison_row(metric, label_values(metric, key, section), section) for key, section in labels]
    if order is None or order.column not in (*heads, *columns):
        order = Order(columns[0])
    return Comparison(
        heads, columns, _sorted(rows, heads, columns, order), order, overflow, metric.get("more_labels", 0)
    )


def compare_sites(metric: Document, order: Order | None) -> Comparison | None:
    """The slow ones first and the rest by name, unless there is an order that fits. One site is no comparison."""
    sites = metric.get("sites", {})
    if len(sites) < 2:
        return None
    columns = columns_of(metric)
    slow = list(_slow_percentiles(sites))
    rows = [
        _comparison_row(metric, [name], section)._replace(
            slow=frozenset(column for site, column in slow if site == name)
        )
        for name, section in sorted(sites.items())
    ]
    if order is None or order.column not in (SITE, *columns):
        order = Order(SITE, rising=True)
        rows.sort(key=lambda row: not row.slow)
    else:
        rows = _sorted(rows, [SITE], columns, order)
    return Comparison([SITE], columns, rows, order, None, metric.get("more_sites", 0))


def columns_of(metric: Document) -> list[str]:
    """A rate and a count rank the rows alike. Beside percentiles, a sliding window has room for only the rate."""
    names = [figure.name for figure in amounts(metric, metric)]
    if "rate" in names and "over" not in metric:
        names.remove("rate")
    elif "rate" in names and "quantiles" in metric:
        names.remove("count")
    return [*names, *(figure.name for figure in percentiles(metric, metric))]


def _comparison_row(metric: Document, names: Sequence[str], section: Document) -> ComparisonRow:
    """A row with one cell for each of `columns_of`."""
    found = {figure.name: figure for figure in figures(metric, section)}
    return ComparisonRow(
        names, section, [found.get(name, Figure(name, None, formatting.COUNT)) for name in columns_of(metric)]
    )


def _sorted(
    rows: list[ComparisonRow], heads: Sequence[str], columns: Sequence[str], order: Order
) -> list[ComparisonRow]:
    if order.column not in columns:
        head = heads.index(order.column)
        return sorted(rows, key=lambda row: (row.names[head], row.names), reverse=not order.rising)
    place = columns.index(order.column)

    def key(row: ComparisonRow) -> float:
        # Each rate is taken at a moment of its own, so the counts compare better.
        number = row.section["count"]["value"] if order.column == "rate" else row.cells[place].number
        return math.inf if number is None else number if order.rising else -number

    return sorted(rows, key=key)


def _slow_percentiles(sites: Document) -> Iterator[tuple[str, str]]:
    """Sites, and their percentiles whose lower bound is far above the upper bounds of the others."""
    for share in next(iter(sites.values())).get("quantiles", ()):
        known = {
            name: bounds
            for name, section in sites.items()
            if (bounds := section["quantiles"][share]) and None not in (bounds["low"], bounds["high"])
        }
        if len(known) < 2:
            continue
        # A slow site is among the highest, so this is the median of the others.
        usual = statistics.median(sorted(bounds["high"] for bounds in known.values())[:-1])
        for name, bounds in known.items():
            beyond = (sites[name]["count"]["value"] or 0) * (1 - float(share))
            if beyond >= _EVIDENCE and bounds["low"] > _SLOW * usual > 0:
                yield name, formatting.percentile(float(share))
