"""Queries to a coordinator from another process."""

import asyncio
import os
from collections.abc import AsyncIterator, Coroutine, Sequence
from typing import Any, Self, TypeVar

from .. import limits
from ..actors.tasks import Deadlines
from ..answers.engine import Query, Result, checked_argument
from ..answers.report import QUANTILES
from ..answers.view import AsyncView, View
from ..errors import InvalidValue, LinkError, Refused, UnknownMetric
from ..metrics import Metric, from_dict
from ..protocols.catalog import METHODS
from ..transports.base import TLS
from ..transports.channel import Channel, cause, greeted
from ..transports.codec import decode, encode
from ..transports.schemes import transport_for
from ..wire import frames
from ..wire.access import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, find_token
from ..wire.keys import Traffic, unknown_metric
from .thread import LoopThread

_T = TypeVar("_T")


class AsyncRemote:
    """`async with AsyncRemote(url) as remote:`, then `await remote["latency"].quantile(0.99)`.

    A lost connection is made again by the next query. `token` defaults to the variable
    TALLYWIRE_READ_TOKEN, or else TALLYWIRE_TOKEN. `timeout` is for each query.
    """

    def __init__(
        self, url: str, *, token: str | None = None, tls: TLS | None = None, timeout: float = limits.ASK_SECONDS
    ) -> None:
        transport_for(url, tls)
        self.url = url
        self._token, self._tls = find_token(token, READ_TOKEN_VARIABLE, TOKEN_VARIABLE), tls
        self._deadlines = Deadlines(timeout)
        self._metrics: dict[str, Metric] = {}
        self._channel: Channel | None = None
        self._turn = asyncio.Lock()

    async def __aenter__(self) -> Self:
        self._channel = self._channel or await self._open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            await channel.close()

    def __getitem__(self, name: str) -> AsyncView:
        if not self._metrics:
            raise LinkError("a remote answers once it has been entered with `async with`")
        if name not in self._metrics:
            raise unknown_metric(name, self._metrics)
        return AsyncView(self._metrics[name], self._query)

    @property
    def metrics(self) -> Sequence[Metric]:
        return tuple(self._metrics.values())

    async def report(
        self, top: int = 10, quantiles: Sequence[float] = QUANTILES, last: int | None = None
    ) -> dict[str, Any]:
        """See `Coordinator.report`."""
        shares = [checked_argument("quantile", share) for share in quantiles]
        return _listed(await self._request("report", checked_argument("top", top), shares, last))  # type: ignore[no-any-return]

    async def traffic(self) -> Traffic:
        traffic = (await self.report(0, ()))["traffic"]
        return Traffic(*(traffic[name] for name in Traffic._fields))

    async def sites(self) -> dict[str, str]:
        return dict((await self.report(0, ()))["sites"])

    async def changes(self, *names: str) -> AsyncIterator[AsyncView]:
        """See `Coordinator.changes`. It waits on a connection of its own, and raises `LinkError` if that is lost."""
        channel = await self._open()
        try:
            views = [self[name] for name in names or self._metrics]
            seen: tuple[object, ...] = (None,) * len(views)
            while True:
                try:
                    stamps = await _exchange(channel, ("wait", [view.metric.name for view in views], seen))
                except LinkError as error:
                    raise self._explained(error) from None
                for view, stamp, before in zip(views, stamps, seen, strict=True):
                    if stamp != before:
                        yield view
                seen = stamps
        finally:
            await channel.close()

    async def _query(self, query: Query) -> Result:
        return Result(*await self._request("query", *query))

    async def _request(self, *request: Any) -> Any:
        async with self._turn:
            if self._channel is not None:
                try:
                    return await self._attempt(self._channel, request)
                except LinkError as error:  # the coordinator may have restarted since
                    if isinstance(error.__cause__, TimeoutError):
                        raise
            self._channel = await self._open()
            return await self._attempt(self._channel, request)

    async def _attempt(self, channel: Channel, request: tuple[Any, ...]) -> Any:
        try:
            async with asyncio.timeout(None) as timeout:
                self._deadlines.begin(timeout)
                try:
                    return await _exchange(channel, request)
                finally:
                    self._deadlines.end()
        except (InvalidValue, UnknownMetric):
            raise
        except BaseException as error:  # a late answer must not be taken for the next query's
            await self.aclose()
            if isinstance(error, LinkError | TimeoutError):
                raise self._explained(error) from error
            raise

    async def _open(self) -> Channel:
        try:
            channel, payloads = await greeted(self.url, self._tls, frames.hello(frames.Hello("query", self._token)))
            try:
                welcome = frames.parse_welcome(payloads[0])
                self._metrics = {options["name"]: _described(options) for options in welcome.metrics}
            except BaseException:
                await channel.close()
                raise
        except LinkError as error:
            raise self._explained(error) from None
        return channel

    def _explained(self, error: OSError) -> LinkError:
        if isinstance(error, Refused):
            return Refused(f"the coordinator at {self.url} refused: {error}", error.code)
        return LinkError(f"cannot reach the coordinator at {self.url}: {cause(error)}")


async def _exchange(channel: Channel, request: tuple[Any, ...]) -> Any:
    await channel.send(encode((frames.QUERY, *request)))
    error, value = frames.expect(decode(await channel.receive()), frames.ANSWER, 2)[:2]
    if error is not None:
        raise (UnknownMetric if error == "metric" else InvalidValue)(value)
    return value


def _described(options: dict[str, Any]) -> Metric:
    """Querying a custom protocol takes only its name, not its code."""
    metric = from_dict(options if options.get("method") in METHODS else options | {"method": "exact"})
    object.__setattr__(metric, "method", options.get("method"))
    return metric


def _listed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _listed(inner) for key, inner in value.items()}
    return [_listed(inner) for inner in value] if isinstance(value, tuple) else value


class Remote:
    """`AsyncRemote` for code without an event loop. Threads may share it."""

    def __init__(
        self, url: str, *, token: str | None = None, tls: TLS | None = None, timeout: float = limits.ASK_SECONDS
    ) -> None:
        self.url = url
        self._remote = AsyncRemote(url, token=token, tls=tls, timeout=timeout)
        self._thread: LoopThread | None = None
        self._pid = os.getpid()
        try:
            self._call(self._remote.__aenter__())
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._thread is not None:
            self._call(self._remote.aclose())
            self._thread.stop()
            self._thread = None

    def __getitem__(self, name: str) -> View:
        return View(self._remote[name].metric, lambda query: self._call(self._remote._query(query)))

    @property
    def metrics(self) -> Sequence[Metric]:
        return self._remote.metrics

    @property
    def traffic(self) -> Traffic:
        return self._call(self._remote.traffic())

    @property
    def sites(self) -> dict[str, str]:
        return self._call(self._remote.sites())

    def report(self, top: int = 10, quantiles: Sequence[float] = QUANTILES, last: int | None = None) -> dict[str, Any]:
        return self._call(self._remote.report(top, quantiles, last))

    def _call(self, work: Coroutine[Any, Any, _T]) -> _T:
        if self._thread is not None and self._pid != os.getpid():
            self._thread.abandon(self._remote._channel)
            self._thread, self._remote._channel, self._remote._turn = None, None, asyncio.Lock()
        if self._thread is None:
            self._thread, self._pid = LoopThread("tallywire-remote"), os.getpid()
        return self._thread.call(work)
