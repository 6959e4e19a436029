"""Queries to a coordinator from another process."""

import asyncio
import contextlib
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Sequence
from typing import Any, NamedTuple, Self, TypeVar, Unpack

from .. import limits
from ..actors.queries import to_show
from ..actors.tasks import Deadlines
from ..core import wire
from ..core.access import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, find_token
from ..core.answers.engine import Query
from ..core.answers.queries import Result
from ..core.answers.report import QUANTILES, ReportOptions, plain_request
from ..core.answers.view import AsyncView, View
from ..core.metrics import Metric, described
from ..core.metrics.kinds import unknown_metric
from ..core.scope import SENT_FIELDS, WHOLE
from ..core.tags import with_tag_names
from ..core.wire import Traffic
from ..errors import InvalidValue, LinkError, Refused, TallywireError, UnknownMetric
from ..limits import QUERY_BYTES
from ..transports import transport_for
from ..transports.base import TLS
from ..transports.channel import Channel, cause, greeted
from ..transports.codec import decode, encode
from .client import default_url
from .thread import LoopThread


class QueryConnection:
    """A query client's connection to a coordinator.

    A lost connection is made again by the next request. `on_metrics` is given those of every welcome.
    """

    def __init__(
        self, url: str, token: str, tls: TLS | None, timeout: float, on_metrics: Callable[[Sequence[Any]], None]
    ) -> None:
        self.url = url
        self._token = token
        self._tls = tls
        self._on_metrics = on_metrics
        self._deadlines = Deadlines(timeout)
        self._channel: Channel | None = None
        self._turn = asyncio.Lock()

    async def connect(self) -> None:
        self._channel = self._channel or await self.new_channel()

    async def close(self) -> None:
        channel, self._channel = self._channel, None
        if channel is not None:
            await channel.close()

    def disown(self) -> object:
        """In a forked child: leave the connection to the parent. The result must be kept from being collected."""
        channel, self._channel = self._channel, None
        self._turn = asyncio.Lock()
        return channel

    async def request(self, *request: Any) -> Any:
        """It may be sent twice, so it must change nothing."""
        async with self._turn:
            if self._channel is not None:
                try:
                    return await self._attempt(self._channel, request)
                except LinkError as error:  # the coordinator may have restarted since
                    if isinstance(error.__cause__, TimeoutError):
                        raise
            self._channel = await self.new_channel()
            return await self._attempt(self._channel, request)

    async def command(self, *request: Any) -> Any:
        """Sent once only, and so on a new connection, which cannot have gone stale."""
        async with self._turn:
            await self.close()
            self._channel = await self.new_channel()
            return await self._attempt(self._channel, request)

    async def wait(self, channel: Channel, *request: Any) -> Any:
        """Without a deadline, on a channel of the caller's own."""
        try:
            return await _exchange(channel, request)
        except LinkError as error:
            raise self._explained(error) from None

    async def new_channel(self) -> Channel:
        try:
            channel, payloads = await greeted(self.url, self._tls, wire.encode_hello(wire.Hello("query", self._token)))
            try:
                self._on_metrics(wire.parse_welcome(payloads[0]).metrics)
            except BaseException:
                await channel.close()
                raise
        except LinkError as error:
            raise self._explained(error) from None
        return channel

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
            await self.close()
            if isinstance(error, LinkError | TimeoutError):
                raise self._explained(error) from error
            raise

    def _explained(self, error: OSError) -> LinkError:
        if isinstance(error, Refused):
            return Refused(f"the coordinator at {self.url} refused: {error}", error.code)
        return LinkError(f"cannot reach the coordinator at {self.url}: {cause(error)}")


async def _exchange(channel: Channel, request: tuple[Any, ...]) -> Any:
    try:
        data = encode((wire.QUERY, *request))
    except UnicodeEncodeError:
        raise InvalidValue("a query's text must be valid Unicode") from None
    if len(data) > QUERY_BYTES:
        raise InvalidValue(f"a query may take {QUERY_BYTES:,} bytes, not {len(data):,}; ask for less")
    await channel.send(data)
    error, value = wire.expect(decode(await channel.receive()), wire.ANSWER, 2)[:2]
    if error == "token":
        raise Refused(value, error)
    if error is not None:
        raise (UnknownMetric if error == "metric" else InvalidValue)(value)
    return value


_T = TypeVar("_T")


class FleetState(NamedTuple):
    """What a follower of rules must know to tell whether a coordinator has its sites back after a restart."""

    started: float  # when the coordinator did
    connected: Sequence[str]
    behind: float


class AsyncRemote:
    """A query client: `async with AsyncRemote(url) as remote:`, then `await remote["latency"].quantile(0.99)`.

    url: the coordinator's. It defaults to the variable TALLYWIRE_URL, or else tcp://127.0.0.1:7400.
    token: defaults to the variable TALLYWIRE_READ_TOKEN, or else TALLYWIRE_TOKEN.
    timeout: the seconds for each query.

    A query raises `LinkError` if the coordinator cannot be reached, and the next one connects again.
    `remote["name"]` cannot wait for an answer, so a second connection keeps the list of metrics up to date.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        tls: TLS | None = None,
        timeout: float = limits.ASK_SECONDS,
    ) -> None:
        self.url = default_url() if url is None else url
        transport_for(self.url, tls)
        self._connection = QueryConnection(
            self.url, find_token(token, READ_TOKEN_VARIABLE, TOKEN_VARIABLE), tls, timeout, self._learn
        )
        self._metrics: dict[str, Metric] | None = None
        self._following: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        await self._connection.connect()
        if self._following is None or self._following.done():
            self._following = asyncio.create_task(self._follow_metrics())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close its connections."""
        following, self._following = self._following, None
        if following is not None:
            following.cancel()
        await self._connection.close()
        if following is not None:
            await asyncio.wait([following])

    def __getitem__(self, name: str) -> AsyncView:
        return AsyncView(self._metric(name), self._query, self._metric)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._known()

    @property
    def metrics(self) -> Sequence[Metric]:
        """All that the coordinator tracks."""
        return tuple((self._metrics or {}).values())

    async def report(
        self,
        top: int = 10,
        quantiles: Sequence[float] | None = QUANTILES,
        last: int | None = None,
        **options: Unpack[ReportOptions],
    ) -> dict[str, Any]:
        """See `Coordinator.report`. One that would be too large raises `InvalidValue`."""
        report = await self._connection.request("report", *plain_request(top, quantiles, last, options))
        if not report["metrics"].keys() <= self._known().keys():
            await self._refresh()
        return _with_lists(report)  # type: ignore[no-any-return]

    async def traffic(self) -> Traffic:
        """What the links of all sites have carried."""
        return Traffic(*await self._connection.request("traffic"))

    async def sites(self) -> dict[str, str]:
        """Each site's state by name: `connected`, `disconnected` or `left`."""
        return dict(await self._connection.request("sites"))

    async def reset(self, name: str) -> None:
        """See `Coordinator.reset`. With a read-only token, this and the next two raise `Refused`."""
        await self._command("reset", name)

    async def remove(self, name: str) -> None:
        """See `Coordinator.remove`."""
        await self._command("remove", name)

    async def forget(self, site: str) -> list[str]:
        """See `Coordinator.forget`."""
        return list(await self._command("forget", site))

    async def changes(self, *names: str) -> AsyncIterator[AsyncView]:
        """See `Coordinator.changes`. It waits on a connection of its own, and raises `LinkError` if that is lost."""
        before: Sequence[str] = ()
        async with contextlib.aclosing(self.updates(*names)) as updates:
            async for changed in updates:
                now = names or list(self._known())
                for name in to_show(changed, before, now):
                    if name in self:
                        yield self[name]
                before = now

    async def updates(self, *names: str) -> AsyncGenerator[list[str], None]:
        """See `Coordinator.updates`. It has a connection of its own, as `changes` has."""
        channel = await self._connection.new_channel()
        try:
            for name in names:
                self._metric(name)
            while True:
                changed, definitions = await self._connection.wait(channel, "wait", names)
                if definitions is not None:
                    self._learn(definitions)
                yield list(changed)
        finally:
            await channel.close()

    def _known(self) -> dict[str, Metric]:
        if self._metrics is None:
            raise LinkError("a remote answers once it has been entered with `async with`")
        return self._metrics

    def _metric(self, name: str) -> Metric:
        try:
            return self._known()[name]
        except KeyError:
            raise unknown_metric(name, self._known()) from None

    def _learn(self, definitions: Sequence[dict[str, Any]]) -> None:
        self._metrics = {
            options["name"]: with_tag_names(
                described({name: value for name, value in options.items() if name != "tags"}), options.get("tags", ())
            )
            for options in definitions
        }

    async def _refresh(self) -> None:
        self._learn(await self._connection.request("metrics"))

    async def _follow_metrics(self) -> None:
        pause, longest = limits.BACKOFF_SECONDS
        while True:
            with contextlib.suppress(TallywireError):  # the next query will tell the caller
                channel = await self._connection.new_channel()
                try:
                    while True:
                        self._learn(await self._connection.wait(channel, "wait for metrics"))
                        pause, _ = limits.BACKOFF_SECONDS
                finally:
                    await channel.close()
            await asyncio.sleep(pause)
            pause = min(2 * pause, longest)

    async def _query(self, query: Query) -> Result:
        metric, operation, argument, scope = query
        narrowed = () if scope is WHOLE else scope[:SENT_FIELDS]
        try:
            return Result(*await self._connection.request("query", metric, operation, argument, *narrowed))
        except (InvalidValue, UnknownMetric):  # perhaps the metric has changed, and the next view should know
            await self._refresh()
            raise

    async def _fleet(self) -> FleetState:
        return FleetState(*await self._connection.request("fleet"))

    async def _command(self, command: str, name: str) -> Any:
        if not isinstance(name, str):
            raise InvalidValue(f"{command}() takes a name, not {name!r:.60}")
        result = await self._connection.command(command, name)
        await self._refresh()
        return result


def _with_lists(value: Any) -> Any:
    """The wire gives tuples, where a local report and JSON have lists."""
    if isinstance(value, dict):
        return {key: _with_lists(inner) for key, inner in value.items()}
    return [_with_lists(inner) for inner in value] if isinstance(value, tuple) else value


class Remote:
    """A query client for code without an event loop. It takes the arguments of `AsyncRemote`, and threads may share it.

    It connects at once, and raises `LinkError` if it cannot. It asks again about a metric that it does not know.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        tls: TLS | None = None,
        timeout: float = limits.ASK_SECONDS,
    ) -> None:
        self._remote = AsyncRemote(url, token=token, tls=tls, timeout=timeout)
        self.url = self._remote.url
        self._thread: LoopThread | None = None
        self._pid = os.getpid()
        try:
            self._call(self._remote._connection.connect())
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close its connection, and end its thread."""
        if self._thread is not None:
            self._call(self._remote.aclose())
            self._thread.stop()
            self._thread = None

    def __getitem__(self, name: str) -> View:
        metric = self._remote._metric(name) if name in self._remote else self._look_up(name)
        return View(metric, lambda query: self._call(self._remote._query(query)), self._look_up)

    def __contains__(self, name: object) -> bool:
        return any(metric.name == name for metric in self.metrics)

    @property
    def metrics(self) -> Sequence[Metric]:
        """All that the coordinator tracks; or those that it last had, if it cannot be reached."""
        with contextlib.suppress(LinkError):
            if self._thread is not None:
                self._call(self._remote._refresh())
        return self._remote.metrics

    @property
    def traffic(self) -> Traffic:
        """What the links of all sites have carried."""
        return self._call(self._remote.traffic())

    @property
    def sites(self) -> dict[str, str]:
        """Each site's state by name: `connected`, `disconnected` or `left`."""
        return self._call(self._remote.sites())

    def report(
        self,
        top: int = 10,
        quantiles: Sequence[float] | None = QUANTILES,
        last: int | None = None,
        **options: Unpack[ReportOptions],
    ) -> dict[str, Any]:
        """See `Coordinator.report`. One that would be too large raises `InvalidValue`."""
        return self._call(self._remote.report(top, quantiles, last, **options))

    def reset(self, name: str) -> None:
        """See `Coordinator.reset`. With a read-only token, this and the next two raise `Refused`."""
        self._call(self._remote.reset(name))

    def remove(self, name: str) -> None:
        """See `Coordinator.remove`."""
        self._call(self._remote.remove(name))

    def forget(self, site: str) -> list[str]:
        """See `Coordinator.forget`."""
        return self._call(self._remote.forget(site))

    def _look_up(self, name: str) -> Metric:
        self._call(self._remote._refresh())
        return self._remote._metric(name)

    def _call(self, work: Coroutine[Any, Any, _T]) -> _T:
        if self._thread is not None and self._pid != os.getpid():
            self._thread.abandon(self._remote._connection.disown())
            self._thread = None
        if self._thread is None:
            self._thread = LoopThread("tallywire-remote")
            self._pid = os.getpid()
        return self._thread.call(work)
