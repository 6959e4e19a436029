"""Feed the columns of a file to a site's recorders, for `run` and `site`.

The rows of a chunk are grouped by pane and label, so that each group costs one `observe_many`.
"""

import threading
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, NamedTuple, Protocol

import anyio
import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..core.metrics import Metric, kind_of, label_names, pane_seconds
from ..core.metrics.metric import PlainLabel
from ..core.site.recorder import NOT_KEPT
from ..inputs import Chunk, Column, ReadOptions, Text, read_chunks

Rows = NDArray[np.intp]

# A round trip to the coordinator costs about as much as a call for each of this many labels.
_LABELS_WORTH_A_BREAK = 200
_RIVAL_LABELS = 8  # the commonest without a place go by name all the same, so that a site can see that they deserve one


class Destination(Protocol):
    """A destination is a site, or what stands in for one. Each of its recorders needs only `observe_many`."""

    def __getitem__(self, name: str) -> Any: ...

    def kept_labels(self, name: str, at: float | None = None) -> Collection[Any] | None: ...


class _MetricColumns(NamedTuple):
    """The columns of one metric. A count needs no element; if it names one, it counts rows with it."""

    element: Column | None
    weight: Column | None
    time: Column | None
    labels: tuple[Column, ...]


def _metric_columns(metric: Metric) -> _MetricColumns:
    read_as = kind_of(metric).column
    element = None
    if read_as is not None:
        element = Column(metric.column or metric.name, read_as, metric.unit if read_as == "number" else None)
    elif metric.column:
        element = Column(metric.column, "text", optional=True)
    return _MetricColumns(
        element,
        Column(metric.weight, "weight") if metric.weight else None,
        Column(metric.time, "time") if metric.time else None,
        tuple(Column(name, "text") for name in label_names(metric)),
    )


def columns_of(metrics: Sequence[Metric]) -> list[Column]:
    """The columns that these metrics read."""
    columns: list[Column | None] = []
    for own in map(_metric_columns, metrics):
        columns += [own.element, own.weight, *own.labels, own.time]
    return list(dict.fromkeys(filter(None, columns)))


@asynccontextmanager
async def reading(
    path: str, columns: Sequence[Column], options: ReadOptions, **more: Any
) -> AsyncIterator[AsyncIterator[Chunk]]:
    """`read_chunks` in a worker thread, which ends with the block."""
    stop = threading.Event()
    chunks = read_chunks(path, columns, options, stop=stop, **more)
    threads = anyio.CapacityLimiter(1)  # a followed file holds its thread, so it must not use up the shared ones

    class Chunks:
        """An iterator over the chunks. Unlike an asynchronous generator, it needs no closing."""

        def __aiter__(self) -> "Chunks":
            return self

        async def __anext__(self) -> Chunk:
            chunk = await anyio.to_thread.run_sync(next, chunks, None, abandon_on_cancel=True, limiter=threads)
            if chunk is None:
                raise StopAsyncIteration
            return chunk

    try:
        yield Chunks()
    finally:
        stop.set()


def groups(keys: NDArray[Any], rows: Rows) -> Iterator[tuple[Any, Rows]]:
    """The rows for each distinct key, in the order of the keys. `keys` has one entry for each row."""
    if len(rows):
        order = keys.argsort(kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(keys[1:] != keys[:-1]) + 1
        yield from zip(keys[np.concatenate([[0], starts])].tolist(), np.split(rows[order], starts), strict=True)


class _LabelledRows:
    """Some rows of a chunk, grouped by their `labels`, the commonest first."""

    def __init__(self, columns: Sequence[Text], rows: Rows) -> None:
        # A missing value has the code -1.
        keys = columns[0].codes.take(rows).astype(np.intp) + 1
        for column in columns[1:]:
            pairs = keys * (len(column.values) + 1) + column.codes.take(rows) + 1
            keys = np.unique(pairs, return_inverse=True)[1]
        sizes = np.bincount(keys)
        commonest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        # numpy sorts small integers in linear time.
        places = np.zeros(len(sizes), np.min_scalar_type(len(commonest)))
        places[commonest] = np.arange(len(commonest))
        self._rows = rows.take(places.take(keys).argsort(kind="stable"))
        self._sizes = sizes.take(commonest)
        self._starts = np.cumsum(self._sizes) - self._sizes
        first_rows = self._rows.take(self._starts)
        parts = [_label_parts(column, first_rows, limits.LABEL_CHARS // len(columns)) for column in columns]
        self.labels: Sequence[PlainLabel] = parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def of(self, place: int) -> Rows:
        return self._rows[self._starts[place] : self._starts[place] + self._sizes[place]]

    def of_each(self, is_chosen: NDArray[np.bool_]) -> Rows:
        return self._rows[np.repeat(is_chosen, self._sizes)]


class Feeder:
    """A feeder records the rows of chunks at one site. A row without a label has the empty label."""

    def __init__(self, site: Destination, metrics: Sequence[Metric]) -> None:
        self._site = site
        self._metrics = [(metric, _metric_columns(metric)) for metric in metrics]
        self._newest_pane: dict[str, float] = {}

    def feed(self, chunk: Chunk, rows: Rows | None = None) -> None:
        """Record these rows of a chunk, or all of them."""
        for _ in self.feed_in_steps(chunk, rows):
            pass

    def feed_in_steps(self, chunk: Chunk, rows: Rows | None = None) -> Iterator[None]:
        """Record as `feed` does, with a break wherever it saves work for the site to hear the admitted labels."""
        data: dict[Any, Any] = chunk.data
        rows = np.arange(chunk.rows) if rows is None else rows
        for metric, columns in self._metrics:
            usable = rows
            for column in filter(None, (columns.element, columns.weight, columns.time)):
                usable = _present(data[column], usable)
            labels = [data[column] for column in columns.labels]
            elements = None if columns.element is None or columns.element.optional else data[columns.element]
            for at, timely in self._by_pane(metric, data.get(columns.time), usable):
                record = partial(self._record, metric, elements, data.get(columns.weight), at)
                if labels:
                    yield from self._record_by_label(metric, at, _LabelledRows(labels, timely), record)
                else:
                    record(None, timely)

    def _record(
        self, metric: Metric, elements: Any, weights: Any, at: float | None, label: PlainLabel | None, rows: Rows
    ) -> None:
        own_weights = None if weights is None else weights.take(rows).astype(np.int64)
        for values, counts in _batches(elements, rows, own_weights):
            self._site[metric.name].observe_many(values, counts, label, at)

    def _by_pane(self, metric: Metric, times: Any, rows: Rows) -> Iterator[tuple[float | None, Rows]]:
        """Rows that are timely where they stand, but whose pane ends within this chunk, need not be recorded."""
        if not len(rows):
            return
        if times is None:
            yield None, rows
            return
        own = times[rows]
        panes = own // pane_seconds(metric)
        is_ahead = own > time.time() + limits.SKEW_SECONDS
        before = self._newest_pane.get(metric.name, -np.inf)
        newest = np.maximum.accumulate(np.maximum(np.where(is_ahead, -np.inf, panes), before))
        self._newest_pane[metric.name] = newest[-1]
        is_late = panes <= newest - metric.panes
        is_kept = ~is_ahead & (panes > newest[-1] - metric.panes)
        for _, part in groups(panes[is_kept], rows[is_kept]):
            yield times.item(part[0]), part
        # The site refuses these, and counts them. It does even that only up to the latest time that it takes.
        for is_refused in (is_late, is_ahead):
            if is_refused.any():
                yield min(own[is_refused].max(), limits.LATEST_SECONDS), rows[is_refused]

    def _record_by_label(
        self, metric: Metric, at: float | None, rows: _LabelledRows, record: Callable[[PlainLabel, Rows], None]
    ) -> Iterator[None]:
        """The commonest labels come first, so that they are the ones admitted when there are too many."""
        labels = rows.labels
        done = 0
        kept = self._site.kept_labels(metric.name, at) if len(labels) > metric.max_labels else None
        while kept is None and done < len(labels):
            for place in range(done, min(done + metric.max_labels, len(labels))):
                record(labels[place], rows.of(place))
            done += metric.max_labels
            if len(labels) - done > _LABELS_WORTH_A_BREAK:
                yield
                kept = self._site.kept_labels(metric.name, at)
        if kept is None:
            return
        # There is no more room, so all labels but the kept ones lead to the overflow, and one call can take them there.
        overflows = np.array([label not in kept for label in labels])
        overflows[np.flatnonzero(overflows)[:_RIVAL_LABELS]] = False
        for place in (done + np.flatnonzero(~overflows[done:])).tolist():
            record(labels[place], rows.of(place))
        overflows[:done] = False
        if overflows.any():
            record(NOT_KEPT, rows.of_each(overflows))


def _label_parts(column: Text, rows: Rows, most_chars: int) -> list[str]:
    return ["" if code < 0 else column.values[code][:most_chars] for code in column.codes.take(rows).tolist()]


def _batches(elements: Any, rows: Rows, weights: Any) -> Iterator[tuple[Any, Any]]:
    """The values and weights for `observe_many`. Equal items are added up, in sums that are still permitted weights."""
    step = limits.WEIGHT // (1 if weights is None else max(1, int(weights.max())))
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        counts = None if weights is None else weights[start : start + step]
        if not isinstance(elements, Text):
            yield part if elements is None else elements.take(part), counts
            continue
        codes = elements.codes.take(part).astype(np.intp)
        if len(part) * 8 < len(elements.values):
            # Few of the column's values are here, so sorting beats a count of them all.
            present, places = np.unique(codes, return_inverse=True)
            totals = np.bincount(places, counts)
        else:
            totals = np.bincount(codes, counts)
            present = np.flatnonzero(totals)
            totals = totals.take(present)
        yield list(map(elements.values.__getitem__, present.tolist())), totals.astype(np.int64)


def _present(column: Any, rows: Rows) -> Rows:
    missing = column.codes.take(rows) < 0 if isinstance(column, Text) else np.isnan(column.take(rows))
    return rows[~missing] if missing.any() else rows
