"""Waiting for a coordinator's answers to change."""

import math
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import anyio

from ...answers.source import Answers, engine_of
from ...answers.view import View
from ...coordinator.selection import Scope
from ...metrics import Metric, pane_seconds
from ..tasks import Signal

_T = TypeVar("_T")


class Seen(NamedTuple):
    """What one follower knows already. The default is nothing."""

    stamps: dict[str, Any] | None = None
    revision: Any = None  # of the metrics, problems and sites, if it follows everything

    def changed_since(self, before: "Seen") -> list[str]:
        """The names of the metrics that are new or have changed."""
        known = before.stamps or {}
        return [name for name, stamp in (self.stamps or {}).items() if stamp != known.get(name)]


class Watcher:
    """A slow follower skips to the newest state, so nothing queues up. A stamp is opaque to those who hold it."""

    def __init__(self, answers: Answers, changed: Signal) -> None:
        self._answers = answers
        self._reader = engine_of(answers).reader
        self._changed = changed

    async def changes(self, names: Sequence[str]) -> AsyncIterator[View]:
        """See `Coordinator.changes`."""
        seen = Seen()
        while True:
            before, seen = seen, await self.after(names, seen)
            for name in to_show(seen.changed_since(before), list(before.stamps or ()), list(seen.stamps or ())):
                if name in self._answers:  # the follower may have paused
                    yield self._answers[name]

    async def updates(self, names: Sequence[str]) -> AsyncIterator[list[str]]:
        """See `Coordinator.updates`."""
        seen = Seen()
        while True:
            before, seen = seen, await self.after(names, seen)
            yield seen.changed_since(before)

    async def after(self, names: Sequence[str], seen: Seen) -> Seen:
        """The state of the named metrics, or of everything, once it differs from what has been seen."""

        def look() -> Seen:
            with self._reader.lock:
                followed = names or [metric.name for metric in self._reader.metrics()]
                stamps = dict(zip(followed, self._stamps(followed), strict=True))
                return Seen(stamps, None if names else self._reader.revision())

        return await self._until_other(look, seen, names)

    async def wait(self, names: Sequence[str], seen: Any) -> tuple[Any, ...]:
        """The same for a client of wire format 1, which keeps the stamps itself."""
        return await self._until_other(lambda: self._stamps(names), seen, names)

    async def other_metrics(self, known: Sequence[Metric] | None) -> Sequence[Metric]:
        """The definitions of all metrics, once they differ from these."""
        while (metrics := self._reader.metrics()) == known:
            await self._until_revised(self._reader.revision())
        return metrics

    async def _until_revised(self, revision: Any) -> None:
        await self._changed.until(lambda: self._reader.revision() != revision)

    def _stamps(self, names: Sequence[str]) -> tuple[Any, ...]:
        reader = self._reader
        return tuple((*reader.stamp(name), hash(reader.disconnected(name, Scope()))) for name in names)

    async def _until_other(self, look: Callable[[], _T], seen: _T, names: Sequence[str]) -> _T:
        while (state := look()) == seen:
            with anyio.move_on_after(self._until_a_pane_ends(names)):
                await self._changed.until(lambda: look() != seen)
        return state

    def _until_a_pane_ends(self, names: Sequence[str]) -> float:
        """That changes a window too, and no message announces it."""
        now = self._reader.clock()
        metrics = map(self._reader.metric, names) if names else self._reader.metrics()
        lengths = [pane_seconds(metric) for metric in metrics if metric.time is None]
        return min((length - now % length for length in lengths if length), default=math.inf)


def to_show(changed: Sequence[str], before: Sequence[str], now: Sequence[str]) -> Sequence[str]:
    """What `changes` yields. A removed metric has no view, so its going is told by those of all the others."""
    return changed if set(before) <= set(now) else now
