"""Several rules, followed on a coordinator."""

import asyncio
import time
from collections.abc import AsyncGenerator, Collection, Iterable, Iterator
from contextlib import aclosing, suppress
from functools import partial

from ..answers.source import Answers
from ..client.remote import AsyncRemote, Remote
from ..client.thread import LoopThread
from ..errors import ConfigError, InvalidValue, LinkError, Refused, UnknownMetric
from ..transports.base import TLS
from . import limits
from .judge import Alert, Judge, narrowed
from .rules import bad_rule


class Alerts:
    """`for alert in Alerts("latency.p99 > 300ms"):`, or `async for`, gives an `Alert` when a rule fires or clears.

    rules: one rule, or several.
    url, token, tls: as for `Remote`. A coordinator that cannot be reached is reported, and waited for.

    Raises `ConfigError` for a bad rule, here or when its metric is first seen, and `Refused` for a wrong token.
    """

    def __init__(
        self, rules: str | Iterable[str], url: str | None = None, *, token: str | None = None, tls: TLS | None = None
    ) -> None:
        self._judges = [Judge(rule) for rule in ([rules] if isinstance(rules, str) else rules)]
        if not self._judges:
            raise ConfigError("give at least one rule")
        self._remote = partial(AsyncRemote, url, token=token, tls=tls)
        self._is_sound = False  # whether some rule suited its metric in an earlier round

    @property
    def verdicts(self) -> dict[str, bool | None]:
        """By rule, whether it was surely true or surely false at the last look. None if neither."""
        return {judge.rule.text: judge.verdict for judge in self._judges}

    def check(self, answers: Answers | Remote) -> list[Alert]:
        """Judge every rule once, on a `Simulation`, `Swarm`, `Coordinator` or `Remote`. Return what has changed."""
        alerts = []
        for judge in self._judges:
            try:
                view = answers[judge.rule.metric]
                found = [narrowed(view, judge.rule).ask(*question) for question in judge.questions(view.metric)]
                alerts += judge.judged(view.metric, found, time.time())
            except (InvalidValue, UnknownMetric) as obstacle:
                alerts += self._hindered(judge, obstacle)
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
                    if is_lost:
                        is_lost = False
                        yield Alert("connected", None, None, f"the coordinator at {remote.url} answers", time.time())
                    while True:
                        async with aclosing(self._follow(remote)) as alerts:
                            async for alert in alerts:
                                yield alert
            except LinkError as error:
                if isinstance(error, Refused) and error.code != "busy" and not self._is_sound:
                    raise
                for judge in self._judges:
                    judge.verdict = None
                if not is_lost:
                    is_lost = True
                    yield Alert("lost", None, None, str(error), time.time())
            await asyncio.sleep(limits.RETRY_SECONDS)

    async def _follow(self, remote: AsyncRemote) -> AsyncGenerator[Alert, None]:
        """Until one of the rules' metrics comes or goes. While one is absent, any change may bring it."""
        names = {judge.rule.metric for judge in self._judges}
        are_known = all(name in remote for name in names)
        changed: Collection[str] = names
        async with aclosing(remote.updates(*names if are_known else ())) as updates:
            update = asyncio.ensure_future(anext(updates))
            try:
                while are_known == all(name in remote for name in names):
                    for alert in await self._round(remote, changed):
                        yield alert
                    await asyncio.sleep(limits.PAUSE_SECONDS)
                    is_timed = any(judge.is_timed for judge in self._judges)
                    await asyncio.wait([update], timeout=limits.RATE_SECONDS if is_timed else None)
                    changed = ()
                    if update.done():
                        changed = update.result()
                        update = asyncio.ensure_future(anext(updates))
            except UnknownMetric:
                return
            finally:
                update.cancel()
                await asyncio.gather(update, return_exceptions=True)

    async def _round(self, remote: AsyncRemote, changed: Collection[str]) -> list[Alert]:
        alerts = []
        for judge in self._judges:
            if judge.rule.metric not in changed and not judge.is_timed and judge.rule.metric in remote:
                continue
            try:
                view = remote[judge.rule.metric]
                questions = judge.questions(view.metric)
                found = [await narrowed(view, judge.rule).ask(*question) for question in questions]
                alerts += judge.judged(view.metric, found, time.time())
            except (InvalidValue, UnknownMetric) as obstacle:
                alerts += self._hindered(judge, obstacle)
        self._end_round()
        return alerts

    def _hindered(self, judge: Judge, obstacle: Exception) -> list[Alert]:
        """A rule that does not suit its metric is a mistake at first. Later it must not end the other rules."""
        if isinstance(obstacle, InvalidValue) and not judge.suits_metric and not self._is_sound:
            raise bad_rule(judge.rule.text, obstacle) from None
        return judge.waits(str(obstacle), time.time())

    def _end_round(self) -> None:
        self._is_sound = self._is_sound or any(judge.suits_metric for judge in self._judges)
