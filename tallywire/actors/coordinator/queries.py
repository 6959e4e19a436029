"""The coordinator's side of remote queries: one request, one answer (docs/wire-format.md)."""

import math
from collections.abc import Sequence
from typing import Any

import anyio

from ... import limits
from ...answers.engine import Query
from ...answers.source import Answers
from ...coordinator.selection import Scope
from ...errors import InvalidValue, LinkError, PeerError, UnknownMetric
from ...metrics import pane_seconds
from ...transports.channel import Channel
from ...transports.codec import check_nesting, decode, encode
from ...wire import frames
from ...wire.access import Caller
from ..tasks import Signal, background


class Watcher:
    """Waits for answers to change. A stamp is opaque to those who hold it."""

    def __init__(self, answers: Answers, changed: Signal) -> None:
        self._engine = answers._engine
        self._changed = changed

    def stamps(self, names: Sequence[str]) -> tuple[Any, ...]:
        reader = self._engine.reader
        return tuple((*reader.stamp(name), hash(reader.disconnected(name, Scope()))) for name in names)

    async def wait(self, names: Sequence[str], seen: Any) -> tuple[Any, ...]:
        while (stamps := self.stamps(names)) == seen:
            # A window also changes when a pane runs out, which no message announces.
            now, metrics = self._engine.reader.clock(), [self._engine.reader.metric(name) for name in names]
            lengths = [pane_seconds(metric) for metric in metrics if pane_seconds(metric) and metric.time is None]
            with anyio.move_on_after(min((length - now % length for length in lengths), default=math.inf)):
                await self._changed.until(lambda: self.stamps(names) != seen)
        return stamps


async def answer_queries(answers: Answers, watcher: Watcher, channel: Channel, caller: Caller) -> None:
    while True:
        request = frames.expect(decode(await channel.receive(), maps=False), frames.QUERY, 1)
        if channel.frames.partial:
            raise PeerError("a query came before the last was answered")
        try:
            if request[0] == "wait":
                value = await _wait(watcher, channel, request[1:])
            else:
                value = _answer(answers, request[0], request[1:])
            data = _encoded(value)
        except (InvalidValue, UnknownMetric) as error:
            data = encode((frames.ANSWER, "metric" if isinstance(error, UnknownMetric) else "invalid", str(error)))
        if len(data) < limits.HELLO_BYTES:  # a client that leaves this unread costs no more than an idle one
            await channel.send(data)
        else:
            with anyio.fail_after(limits.SEND_SECONDS):
                await channel.send(data)


def _answer(answers: Answers, request: Any, fields: tuple[Any, ...]) -> Any:
    kinds = tuple(map(type, fields))
    if request == "query" and len(fields) == 5 and kinds[0] is kinds[3] is str and kinds[1] in (str, int, type(None)):
        if tuple in kinds:
            check_nesting(fields)
        return answers._engine.answer(Query(*fields))
    if request == "report" and len(fields) == 3 and kinds[1] is tuple:
        check_nesting(fields)
        return answers.report(*fields)
    raise PeerError("bad frame: an unknown or malformed query")


async def _wait(watcher: Watcher, channel: Channel, fields: tuple[Any, ...]) -> Any:
    if len(fields) != 2 or type(fields[0]) is not tuple or set(map(type, fields[0])) != {str}:
        raise PeerError("bad frame: a wait needs the names of metrics")

    async def notice_leaving() -> None:
        await channel.receive()
        raise LinkError("a query came before the last was answered")

    async with background() as group:
        group.start_soon(notice_leaving)
        return await watcher.wait(*fields)


def _encoded(value: Any) -> bytes:
    try:
        data = encode((frames.ANSWER, None, value))
    except OverflowError:
        raise InvalidValue("the answer holds a number beyond 64 bits") from None
    if len(data) > limits.FRAME_BYTES:
        raise InvalidValue(f"the answer would take {len(data):,} bytes; ask for less")
    return data
