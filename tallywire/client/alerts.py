"""Alerts: rules such as `latency{route=/search}.p99 > 300ms`, followed on a coordinator.

rules.py reads a rule, and judging.py judges it. This module decides when.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable, Collection, Coroutine, Iterable, Iterator
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

from .. import limits
from ..core.answers.view import Answers, AsyncView, View, time_of
from ..errors import ConfigError, InvalidValue, LinkError, Refused, UnknownMetric
from ..transports.base import TLS
from .judging import Alert, RuleMonitor
from .remote import AsyncRemote, FleetState, Remote
from .rules import bad_rule
from .thread import LoopThread

__all__ = ["Alert", "Alerts"]


class _Return:
    """The wait for a restarted coordinator's sites. Those that are back first may tell another story than all do."""

    def __init__(self) -> None:
        self.awaited: set[str] = set()
        self.is_over = True
        self._last: FleetState | None = None
        self._began = self._moved = -math.inf  # when the restart was noticed, and when a site last came back

    def note(self, fleet: FleetState) -> None:
        now = time.monotonic()
        if self._last is not None and self._last.started != fleet.started:
            self.awaited |= set(self._last.connected)
            self.is_over, self._began, self._moved = not self.awaited, now, now
        self._last = fleet
        if self.is_over:
            return
        if fleet.behind or not self.awaited.isdisjoint(fleet.connected):
            self.awaited -= set(fleet.connected)
            self._moved = now
        patience = limits.ALERT_RETURN_SECONDS if self.awaited else limits.ALERT_SETTLE_SECONDS
        if now >= min(self._moved + patience, self._began + limits.RESTART_SECONDS):
            self.is_over = True
            self.awaited.clear()


class Alerts:
    """A set of rules, followed on a coordinator.

    `for alert in Alerts("latency.p99 > 300ms"):`, or `async for`, gives an `Alert` when a rule fires or clears.

    rules: one rule, or several.
    url, token, tls: as for `Remote`. A coordinator that cannot be reached is reported, and waited for.

    Raises `ConfigError` for a bad rule, here or when its metric is first seen, and `Refused` for a wrong token.
    """

    def __init__(
        self, rules: str | Iterable[str], url: str | None = None, *, token: str | None = None, tls: TLS | None = None
    ) -> None:
        self._monitors = [RuleMonitor(rule) for rule in ([rules] if isinstance(rules, str) else rules)]
        if not self._monitors:
            raise ConfigError("give at least one rule")
        self._remote = partial(AsyncRemote, url, token=token, tls=tls, timeout=limits.ALERT_LOST_SECONDS)
        self._return = _Return()
        self._has_suited = False  # whether some rule suited its metric in an earlier round

    @property
    def verdicts(self) -> dict[str, bool | None]:
        """By rule, whether it was surely true or surely false at the last look. None if neither."""
        return {monitor.rule.text: monitor.verdict for monitor in self._monitors}

    def check(self, answers: Answers | Remote) -> list[Alert]:
        """Judge every rule once, on a `Simulation`, `Swarm`, `Coordinator` or `Remote`. Return what has changed.

        A rule's duration passes by a simulation's own clock.
        """
        if isinstance(answers, Remote):
            self._return.note(answers._call(answers._remote._fleet()))
        now = time.time() if isinstance(answers, Remote) else time_of(answers)
        alerts = [it for own in self._monitors for it in _without_pause(self._judge(own, answers.__getitem__, now))]
        self._end_round()
        return alerts

    def __iter__(self) -> Iterator[Alert]:
        async def following() -> Alert:
            return await anext(alerts)

        async def close() -> None:
            await alerts.aclose()

        alerts = aiter(self)
        thread = LoopThread("tallywire-alerts")
        try:
            while True:
                yield thread.call(following())
        finally:
            with suppress(RuntimeError):  # after an interrupt it is still being cancelled, which closes it too
                thread.call(close())
            thread.stop()

    async def __aiter__(self) -> AsyncGenerator[Alert, None]:
        is_lost = False
        while True:
            try:
                async with self._remote() as remote:
                    self._return.note(await remote._fleet())
                    if is_lost:
                        is_lost = False
                        yield self._connected(remote.url)
                    while True:
                        async with aclosing(self._follow(remote)) as alerts:
                            async for alert in alerts:
                                yield alert
            except LinkError as error:
                if isinstance(error, Refused) and error.code != "busy" and not self._has_suited:
                    raise
                for monitor in self._monitors:
                    monitor.pause()
                if not is_lost:
                    is_lost = True
                    yield Alert("lost", None, None, str(error), time.time())
            await asyncio.sleep(limits.ALERT_RETRY_SECONDS)

    def _connected(self, url: str) -> Alert:
        message = f"the coordinator at {url} answers"
        if awaited := len(self._return.awaited):
            message += f"; the rules wait for {awaited:,} of its sites to come back"
        return Alert("connected", None, None, message, time.time())

    async def _follow(self, remote: AsyncRemote) -> AsyncGenerator[Alert, None]:
        """Until one of the rules' metrics comes or goes. While one is absent, any change may bring it."""
        names = {name for monitor in self._monitors for name in monitor.metrics}
        are_known = all(name in remote for name in names)
        changed = set(names)
        probed = time.monotonic()
        async with aclosing(remote.updates(*names if are_known else ())) as updates:
            update = asyncio.ensure_future(anext(updates))
            try:
                while are_known == all(name in remote for name in names):
                    due, changed = self._due(remote, changed), set() if self._return.is_over else set(names)
                    for monitor in due:
                        for alert in await self._judge(monitor, remote.__getitem__, time.time()):
                            with suppress(LinkError):  # the alert goes first, and the next question fails too
                                self._return.note(await remote._fleet())  # whose sites it is about
                            yield alert
                    if changed or time.monotonic() >= probed + limits.ALERT_PROBE_SECONDS:
                        self._return.note(await remote._fleet())
                        probed = time.monotonic()
                    self._end_round()
                    await asyncio.sleep(limits.ALERT_PAUSE_SECONDS)
                    is_timed = changed or any(monitor.is_timed for monitor in self._monitors)
                    timeout = limits.ALERT_RATE_SECONDS if is_timed else limits.ALERT_PROBE_SECONDS
                    await asyncio.wait([update], timeout=timeout)
                    if update.done():
                        changed.update(update.result())
                        update = asyncio.ensure_future(anext(updates))
            except UnknownMetric:
                return
            finally:
                update.cancel()
                await asyncio.gather(update, return_exceptions=True)

    def _due(self, remote: AsyncRemote, changed: Collection[str]) -> list[RuleMonitor]:
        return [
            monitor
            for monitor in self._monitors
            if monitor.is_timed or any(name in changed or name not in remote for name in monitor.metrics)
        ]

    async def _judge(self, monitor: RuleMonitor, view_of: Callable[[str], View | AsyncView], now: float) -> list[Alert]:
        if not self._return.is_over:
            monitor.pause()
            return []
        try:
            return await monitor.judge(view_of, now)
        except (InvalidValue, UnknownMetric) as obstacle:
            # A rule that does not suit its metric is a mistake at first. Later it must not end the other rules.
            if isinstance(obstacle, InvalidValue) and not monitor.suits_metrics and not self._has_suited:
                raise bad_rule(monitor.rule.text, obstacle) from None
            return monitor.waits(str(obstacle), now)

    def _end_round(self) -> None:
        self._has_suited = self._has_suited or any(monitor.suits_metrics for monitor in self._monitors)


def _without_pause(work: Coroutine[Any, Any, list[Alert]]) -> list[Alert]:
    try:
        work.send(None)
    except StopIteration as end:
        return list(end.value)
    raise AssertionError("a synchronous view has paused")
