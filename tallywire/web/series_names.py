"""What a metric and its labels are called in Prometheus. docs/prometheus.md states the rule.

A name depends on nothing but the metric's own definition, so it stays as other metrics come and
go. Two metrics may therefore get the same name. They never get the same series: one whose own
name cannot be read back from Prometheus's carries it in a label.
"""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from ..core.metrics import Metric, label_names
from ..inputs.units import DURATION, SIZE, UNITS

_OURS = "tallywire_"
_BASE_UNITS = {DURATION: "seconds", SIZE: "bytes"}

# A summary has the bare name, so it must not end as a series of another type does, nor be one that Prometheus adds.
_ENDINGS = ("total", "count", "sum", "bucket", "created", "top", "distinct", "elements")
_SCRAPERS_NAMES = re.compile(r"up|scrape_.*")
_RESERVED_LABELS = ("quantile", "le")


class SeriesNames(NamedTuple):
    """The names of one metric's own series."""

    stem: str  # with the unit, and without an ending such as `_total`
    scale: float  # from the metric's unit to that in the name
    labels: tuple[str, ...]  # in the order of `by`
    identity: dict[str, str]  # labels that keep it apart from other metrics of the same stem


def series_names(metric: Metric, *, is_summary: bool, taken_labels: Collection[str] = ()) -> SeriesNames:
    stem, scale = _with_unit(_legal(metric.name), metric.unit)
    if not stem[:1].isalpha() or f"{stem}_".startswith(_OURS) or _SCRAPERS_NAMES.fullmatch(stem):
        stem = f"metric_{stem}".rstrip("_")
    if is_summary and "_" in stem and stem.rpartition("_")[2] in _ENDINGS:
        stem += "_values"
    elif not is_summary:
        stem = stem.removesuffix("_total")
    read_back = re.sub(f"_({'|'.join(_BASE_UNITS.values())})$", "", stem)
    identity = {} if read_back == metric.name else {f"{_OURS}metric": metric.name}
    return SeriesNames(stem, scale, _legal_labels(label_names(metric), taken_labels), identity)


def _legal(name: str) -> str:
    """In snake_case, without accents, and with one underscore for each run of other characters."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", plain)
    return re.sub(r"[^a-z0-9]+", "_", words.lower()).strip("_")


def _with_unit(stem: str, unit: str | None) -> tuple[str, float]:
    """Times become seconds and sizes bytes. A name that already ends in its unit does not get it twice."""
    if unit is None:
        return stem, 1
    known = None if unit == "m" else UNITS.get(unit)  # "m" may be metres
    spelt = _legal(unit.replace("%", "percent"))
    word, scale = spelt, 1.0
    if known is not None and known.dimension in _BASE_UNITS:
        word = _BASE_UNITS[known.dimension]
        scale = known.times / known.per
    bare = f"_{stem}".removesuffix("_total").removesuffix(f"_{spelt}").removesuffix(f"_{word}")
    return f"{bare}_{word}".strip("_"), scale


def _legal_labels(names: tuple[str, ...], taken: Collection[str]) -> tuple[str, ...]:
    """Of two that would be the same, the one that needed no change keeps its name, in whatever order they come."""
    found: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (_legal(name) != name, name)):
        legal = _legal(name)
        if not legal[:1].isalpha() or legal.startswith(_OURS) or legal in (*_RESERVED_LABELS, *taken):
            legal = f"label_{legal}".rstrip("_")
        numbered = (legal, *(f"{legal}_{number}" for number in range(2, len(names) + 1)))
        found[name] = next(free for free in numbered if free not in found.values())
    return tuple(found[name] for name in names)
