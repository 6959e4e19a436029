"""A query client's connection to a coordinator: one request, one answer."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from ..actors.tasks import Deadlines
from ..errors import InvalidValue, LinkError, Refused, UnknownMetric
from ..limits import QUERY_BYTES
from ..transports.base import TLS
from ..transports.channel import Channel, cause, greeted
from ..transports.codec import decode, encode
from ..wire import frames


class Asker:
    """A lost connection is made again by the next request. `on_metrics` is given those of every welcome."""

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
            channel, payloads = await greeted(self.url, self._tls, frames.hello(frames.Hello("query", self._token)))
            try:
                self._on_metrics(frames.parse_welcome(payloads[0]).metrics)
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
        data = encode((frames.QUERY, *request))
    except UnicodeEncodeError:
        raise InvalidValue("a query's text must be valid Unicode") from None
    if len(data) > QUERY_BYTES:
        raise InvalidValue(f"a query may take {QUERY_BYTES:,} bytes, not {len(data):,}; ask for less")
    await channel.send(data)
    error, value = frames.expect(decode(await channel.receive()), frames.ANSWER, 2)[:2]
    if error == "token":
        raise Refused(value, error)
    if error is not None:
        raise (UnknownMetric if error == "metric" else InvalidValue)(value)
    return value
