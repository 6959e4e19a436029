"""A metric's labels or sites side by side, in rows that can be sorted. The page and `watch` both draw these."""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from . import figures, numbers
from .figures import Document, Figure

SITE = "site"

_SLOW = 2  # times the median of the other sites; ordinary hosts differ by less
_EVIDENCE = 5  # elements beyond a percentile, so that one stray request does not mark a site
_ROUGH = 0.25  # bounds that are further apart than this share of the estimate get a mark where no range is shown


class Order(NamedTuple):
    """By a column of numbers, or by one of the heads."""

    column: str
    rising: bool = False


class Row(NamedTuple):
    """One label or site. `names` are not yet made printable."""

    names: Sequence[str]
    section: Document
    cells: Sequence[Figure]
    slow: frozenset[str] = frozenset()  # the columns in which it is surely far above the others


class Comparison(NamedTuple):
    """`heads` are the names of the labels, or just `SITE`."""

    heads: Sequence[str]
    columns: Sequence[str]
    rows: Sequence[Row]
    order: Order
    overflow: Row | None = None
    unlisted: int = 0  # smaller ones that the report leaves out


def row_of(metric: Document, names: Sequence[str], section: Document) -> Row:
    """It has the cells of `columns_of`."""
    found = {figure.name: figure for figure in figures.figures(metric, section)}
    return Row(names, section, [found.get(name, Figure(name, None, numbers.COUNT)) for name in columns_of(metric)])


def columns_of(metric: Document) -> list[str]:
    """A rate and a count rank the rows alike. Beside percentiles, a sliding window has room for only the rate."""
    names = [figure.name for figure in figures.amounts(metric, metric)]
    if "rate" in names and "over" not in metric:
        names.remove("rate")
    elif "rate" in names and "quantiles" in metric:
        names.remove("count")
    return [*names, *(figure.name for figure in figures.percentiles(metric, metric))]


def of_labels(metric: Document, order: Order | None) -> Comparison | None:
    """The largest first, unless there is an order that fits."""
    labels = figures.largest_labels(metric)
    overflow = row_of(metric, ["(overflow)"], metric["overflow"]) if figures.overflows(metric) else None
    if not labels and overflow is None:
        return None
    heads = figures.label_heads(metric)
    columns = columns_of(metric)
    rows = [row_of(metric, figures.label_values(metric, key, section), section) for key, section in labels]
    if order is None or order.column not in (*heads, *columns):
        order = Order(columns[0])
    return Comparison(
        heads, columns, _sorted(rows, heads, columns, order), order, overflow, metric.get("more_labels", 0)
    )


def of_sites(metric: Document, order: Order | None) -> Comparison | None:
    """The slow ones first and the rest by name, unless there is an order that fits. One site is no comparison."""
    sites = metric.get("sites", {})
    if len(sites) < 2:
        return None
    columns = columns_of(metric)
    slow = list(_slow_percentiles(sites))
    rows = [
        row_of(metric, [name], section)._replace(slow=frozenset(column for site, column in slow if site == name))
        for name, section in sorted(sites.items())
    ]
    if order is None or order.column not in (SITE, *columns):
        order = Order(SITE, rising=True)
        rows.sort(key=lambda row: not row.slow)
    else:
        rows = _sorted(rows, [SITE], columns, order)
    return Comparison([SITE], columns, rows, order, None, metric.get("more_sites", 0))


def brief(figure: Figure) -> str:
    """The estimate alone, marked if its bounds are far apart."""
    words = figure.words
    if figure.bounds is None or words is None:
        return "–"
    value, low, high = (figure.bounds[name] for name in ("value", "low", "high"))
    is_rough = words.range and value is not None and (None in (low, high) or high - low > _ROUGH * abs(value))
    return f"≈{words.value}" if is_rough else words.value


def _sorted(rows: list[Row], heads: Sequence[str], columns: Sequence[str], order: Order) -> list[Row]:
    if order.column not in columns:
        head = heads.index(order.column)
        return sorted(rows, key=lambda row: (row.names[head], row.names), reverse=not order.rising)
    place = columns.index(order.column)

    def key(row: Row) -> float:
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
                yield name, numbers.percentile(float(share))
