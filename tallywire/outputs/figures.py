"""Which answers of a report are shown, under which names and in which order. The terminal and the page share this.

What is shown follows from the keys that a section of the report has, and only its order from the metric's kind.
"""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from .. import limits
from ..core.metrics.kinds import IN_FLIGHT, LATENCY
from ..core.tags import USUAL_TAGS
from . import formatting
from .formatting import FormattedEstimate, NumberStyle, shown

#: A report, or a part of one. A section is the part with the answers for a metric, a label or a site.
Document = Mapping[str, Any]

_Key = TypeVar("_Key")

SHARES = (0.5, 0.9, 0.99, 0.999)  # of the page and of `watch`
AUTOMATIC = "events"  # the count that a coordinator started with flags has, asked for or not

_KINDS = ("rank", "gauge", "count", "frequency", "distinct")  # percentiles first, since they tell of trouble
_FIRST = (LATENCY, IN_FLIGHT, AUTOMATIC, "paths")  # within their kinds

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
    metrics = sorted(report["metrics"].items(), key=lambda entry: place_of(entry[0], entry[1]["kind"]))
    return {name: metric for name, metric in metrics if not is_unused_automatic(name, metric)}


def place_of(name: str, kind: str) -> tuple[int, int, str]:
    """The order in which metrics are shown. It does not depend on which site happened to declare one first."""
    first = _FIRST.index(name) if name in _FIRST else len(_FIRST)
    return _KINDS.index(kind) if kind in _KINDS else len(_KINDS), first, name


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
    """How many there were, and how many a second. For a gauge, its values instead."""
    if "max" in section:
        yield from (Figure(name, section[name], value_style(metric)) for name in ("sum", "min", "max"))
        return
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


def tag_text(value: str, most_chars: int = limits.CELL_CHARS) -> str:
    return shown(value, most_chars) if value else "(untagged)"


def label_heads(metric: Document) -> list[str]:
    """A coordinator of the first release gives only `by`."""
    return list(metric.get("label_names") or ([metric["by"]] if "by" in metric else []))


def label_values(metric: Document, key: str, section: Document) -> list[str]:
    return [section["where"][head] for head in label_heads(metric)] if "where" in section else [key]


def largest_labels(metric: Document) -> list[tuple[str, Document]]:
    amount = "sum" if "max" in metric else "count"
    return sorted(metric.get("labels", {}).items(), key=lambda entry: -(entry[1][amount]["value"] or 0))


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


SITE, HOST = "site", "host"

_SLOW = 2  # times the median of the other sites; ordinary hosts differ by less
EVIDENCE = 5  # elements beyond a percentile, so that one stray request does not mark a site


class Order(NamedTuple):
    """The sort order of a comparison: by a column of numbers, or by one of its `heads`."""

    column: str
    rising: bool = False


class ComparisonRow(NamedTuple):
    """The figures of one label or site. `names` are not yet made printable."""

    names: Sequence[str]
    section: Document
    cells: Sequence[Figure]
    marked: frozenset[str] = frozenset()  # the columns that show what is wrong with it
    badges: Sequence[str] = ()  # what is wrong with it, each in a word
    remarks: Sequence[str] = ()  # the same in sentences, which are printable
    note: str = ""  # on its sites that have left
    is_gone: bool = False  # whether none of its sites is connected

    def name_texts(self, heads: Sequence[str], most_chars: int) -> list[str]:
        pairs = zip(heads, self.names, strict=False)
        return [tag_text(name, most_chars) if head in USUAL_TAGS else shown(name, most_chars) for head, name in pairs]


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
    if not labels and not overflows(metric):
        return None
    heads, columns = label_heads(metric), columns_of(metric)
    overflow = _comparison_row(metric, columns, ["(overflow)"], metric["overflow"]) if overflows(metric) else None
    rows = [_comparison_row(metric, columns, label_values(metric, key, section), section) for key, section in labels]
    if order is None or order.column not in (*heads, *columns):
        order = Order(columns[0])
    return Comparison(
        heads, columns, _sorted(rows, heads, columns, order), order, overflow, metric.get("more_labels", 0)
    )


def compare_sites(metric: Document, order: Order | None) -> Comparison | None:
    """The slow ones first and those that have gone last, unless there is an order that fits. One is no comparison."""
    sites = metric.get("sites", {})
    if len(sites) < 2:
        return None
    columns = columns_of(metric)
    by_service: dict[str, dict[str, Document]] = {}
    for name, section in sites.items():
        by_service.setdefault(section.get("tags", {}).get("service", ""), {})[name] = section
    slow = [pair for own in by_service.values() for pair in slow_percentiles(own)]
    rows = [
        _site_row(metric, columns, name, section, [column for site, column in slow if site == name])
        for name, section in sorted(sites.items())
    ]
    if order is None or order.column not in (SITE, *columns):
        order = Order(SITE, rising=True)
        rows.sort(key=lambda row: (row.is_gone, not row.marked))
    else:
        rows = _sorted(rows, [SITE], columns, order)
    return Comparison([SITE], columns, rows, order, None, metric.get("more_sites", 0))


def _site_row(
    metric: Document, columns: Sequence[str], name: str, section: Document, slow: Sequence[str]
) -> ComparisonRow:
    """A site that has gone still has elements in the window, but no rate."""
    row = _comparison_row(metric, columns, [name], section)
    row = row._replace(marked=frozenset(slow), badges=["slow"] * bool(slow))
    if (state := section.get("state", "connected")) == "connected":
        return row
    cells = [cell._replace(bounds=None) if cell.name == "rate" else cell for cell in row.cells]
    return row._replace(cells=cells, note=state, is_gone=True)


def columns_of(metric: Document) -> list[str]:
    """A rate and a count rank the rows alike. Beside percentiles, a sliding window has room for only the rate."""
    names = [figure.name for figure in amounts(metric, metric)]
    if "rate" in names and "over" not in metric:
        names.remove("rate")
    elif "rate" in names and "quantiles" in metric:
        names.remove("count")
    return [*names, *(figure.name for figure in percentiles(metric, metric))]


def _comparison_row(metric: Document, columns: Sequence[str], names: Sequence[str], section: Document) -> ComparisonRow:
    found = {figure.name: figure for figure in figures(metric, section)}
    return ComparisonRow(names, section, [found.get(name, Figure(name, None, formatting.COUNT)) for name in columns])


def _sorted(
    rows: list[ComparisonRow], heads: Sequence[str], columns: Sequence[str], order: Order
) -> list[ComparisonRow]:
    if order.column not in columns:
        head = heads.index(order.column)
        return sorted(rows, key=lambda row: (row.names[head], row.names), reverse=not order.rising)
    place = columns.index(order.column)

    def key(row: ComparisonRow) -> float:
        # Each label's rate is taken at a moment of its own, so their counts compare better.
        is_label_rate = order.column == "rate" and SITE not in heads
        number = row.section["count"]["value"] if is_label_rate else row.cells[place].number
        return math.inf if number is None else number if order.rising else -number

    return sorted(rows, key=key)


def slow_percentiles(parts: Mapping[_Key, Document], whole: Document | None = None) -> Iterator[tuple[_Key, str]]:
    """The parts of one service, and those of their percentiles whose lower bound is far above what is usual.

    That is the median of the other parts' upper bounds, or the upper bound of the `whole` if it is lower.
    """
    for share in dict.fromkeys(share for part in parts.values() for share in part.get("quantiles", ())):
        known = {key: bounds for key, part in parts.items() if (bounds := _bounded(part, share))}
        # A slow part is among the highest, so without the highest this is the median of the others.
        others = sorted(bounds["high"] for bounds in known.values())[:-1]
        usual = statistics.median(others) if others else math.inf
        if overall := _bounded(whole or {}, share):
            usual = min(usual, overall["high"])
        for key, bounds in known.items():
            beyond = (parts[key]["count"]["value"] or 0) * (1 - float(share))
            if beyond >= EVIDENCE and bounds["low"] > _SLOW * usual > 0:
                yield key, formatting.percentile(float(share))


def _bounded(section: Document, share: str) -> Document | None:
    bounds: Document | None = section.get("quantiles", {}).get(share)
    return bounds if bounds and None not in (bounds["low"], bounds["high"]) else None
