"""From the columns of a file to a site's recorders."""

import threading
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, Protocol

import anyio
import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..inputs import Chunk, Column, ReadOptions, Text, read_chunks
from ..metrics import Metric, label_names, pane_seconds
from ..site.recorder import Recorder

Rows = NDArray[np.intp]


class Destination(Protocol):
    def __getitem__(self, name: str) -> Recorder: ...


class _Roles(NamedTuple):
    """The columns of one metric. A count needs no element; if it names one, it counts the rows that have it."""

    element: Column | None
    weight: Column | None
    label: Column | None
    time: Column | None


def _roles(metric: Metric) -> _Roles:
    element = metric.column or (None if metric.kind == "count" else metric.name)
    return _Roles(
        Column(element, "number" if metric.kind == "rank" else "text") if element else None,
        Column(metric.weight, "weight") if metric.weight else None,
        Column(label_names(metric)[0], "text") if metric.by else None,
        Column(metric.time, "time") if metric.time else None,
    )


def columns_of(metrics: Sequence[Metric]) -> list[Column]:
    return list(dict.fromkeys(column for metric in metrics for column in _roles(metric) if column))


@asynccontextmanager
async def reading(
    path: str, columns: Sequence[Column], options: ReadOptions, **more: Any
) -> AsyncIterator[AsyncIterator[Chunk]]:
    """`read_chunks` in a worker thread, which ends with the block."""
    stop = threading.Event()
    chunks = read_chunks(path, columns, options, stop=stop, **more)
    threads = anyio.CapacityLimiter(1)  # a followed file holds its thread, so it must not use up the shared ones

    class Chunks:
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


class Feeder:
    """Records rows at one site. A row without a label has the empty label."""

    def __init__(self, site: Destination, metrics: Sequence[Metric]) -> None:
        self._site = site
        self._metrics = [(metric, _roles(metric)) for metric in metrics]
        self._newest: dict[str, float] = {}

    def feed(self, chunk: Chunk, rows: Rows | None = None) -> None:
        data: dict[Any, Any] = chunk.data
        rows = np.arange(chunk.rows) if rows is None else rows
        for metric, roles in self._metrics:
            usable = rows
            for column in filter(None, (roles.element, roles.weight, roles.time)):
                usable = _present(data[column], usable)
            for at, timely in self._panes(metric, data.get(roles.time), usable):
                for label, part in _labels(data.get(roles.label), timely):
                    weights = None if roles.weight is None else data[roles.weight][part].astype(np.int64)
                    self._record(metric, data.get(roles.element), part, weights, label, at)

    def _panes(self, metric: Metric, times: Any, rows: Rows) -> Iterator[tuple[float | None, Rows]]:
        """Rows that are timely where they stand, but whose pane ends within this chunk, need not be recorded."""
        if times is None or not len(rows):
            yield None, rows
            return
        own = times[rows]
        panes, future = own // pane_seconds(metric), own > time.time() + limits.SKEW_SECONDS
        before = self._newest.get(metric.name, -np.inf)
        newest = np.maximum.accumulate(np.maximum(np.where(future, -np.inf, panes), before))
        self._newest[metric.name] = newest[-1]
        late = panes <= newest - metric.panes
        kept = ~future & (panes > newest[-1] - metric.panes)
        for _, part in groups(panes[kept], rows[kept]):
            yield times.item(part[0]), part
        for refused in (late, future):  # the site counts these
            if refused.any():
                yield min(own[refused].max(), 1e15), rows[refused]

    def _record(
        self, metric: Metric, elements: Any, rows: Rows, weights: Any, label: str | None, at: float | None
    ) -> None:
        recorder = self._site[metric.name]
        for start in range(0, len(rows), step := _rows_at_once(weights)):
            part, some = rows[start : start + step], None if weights is None else weights[start : start + step]
            if metric.kind == "count":
                recorder.observe_many(part, some, label, at)
            elif metric.kind == "rank":
                recorder.observe_many(elements.take(part), some, label, at)
            else:
                totals = np.bincount(elements.codes.take(part), some)
                codes = np.flatnonzero(totals)
                items = [elements.values[code] for code in codes.tolist()]
                recorder.observe_many(items, totals[codes].astype(np.int64), label, at)


def _rows_at_once(weights: Any) -> int:
    """So many that the weights of one item still add up to a permitted weight."""
    return limits.WEIGHT // max(1, 0 if weights is None or not len(weights) else int(weights.max()))


def _present(column: Any, rows: Rows) -> Rows:
    missing = column.codes.take(rows) < 0 if isinstance(column, Text) else np.isnan(column.take(rows))
    return rows[~missing] if missing.any() else rows


def _labels(labels: Text | None, rows: Rows) -> Iterator[tuple[str | None, Rows]]:
    if labels is None:
        yield None, rows
        return
    # The commonest first, so that they are the ones admitted when there are too many.
    for code, part in sorted(groups(labels.codes[rows], rows), key=lambda group: -len(group[1])):
        yield "" if code < 0 else labels.values[code][: limits.LABEL_CHARS], part
