"""The coordinator's side of remote queries: one request, one answer (docs/wire-format.md)."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import msgpack

from ... import limits
from ...answers.engine import Query
from ...answers.narrowing import WHOLE, Narrowing, where_label
from ...answers.pacing import cooperatively, packed
from ...answers.queries import UNKNOWN
from ...answers.report import Reporter
from ...answers.request import Request, plain_request
from ...answers.source import engine_of
from ...errors import InvalidValue, LinkError, PeerError, Refused, UnknownMetric
from ...metrics import Metric, to_dict
from ...transports.channel import Channel
from ...transports.codec import check_nesting, decode, encode, framed
from ...wire import frames, version1
from ...wire.access import Caller
from ...wire.keys import OVERFLOW, unknown_metric
from ..tasks import background
from .watching import Seen, Watcher

if TYPE_CHECKING:
    from .serve import Coordinator

_T = TypeVar("_T")

_MALFORMED = "bad frame: an unknown or malformed query"
_TOO_SOON = "a query came before the last was answered"
_ERROR_CODES = {InvalidValue: "invalid", UnknownMetric: "metric", Refused: "token"}
_ANSWER_HEAD = msgpack.packb((frames.ANSWER, None, None))[:-1]  # all but the value


async def answer_queries(coordinator: "Coordinator", watcher: Watcher, channel: Channel, caller: Caller) -> None:
    """Serve one query client until its connection ends."""
    session = (_Session1 if caller.version == 1 else _Session2)(coordinator, watcher, channel, caller)
    requests = session.requests()
    while True:
        request = frames.expect(decode(await channel.receive(), maps=False), frames.QUERY, 1)
        name, fields = request[0], request[1:]
        if channel.frames.partial:
            raise PeerError(_TOO_SOON)
        if type(name) is not str or (handler := requests.get((name, len(fields)))) is None:
            raise PeerError(_MALFORMED)
        if tuple in map(type, fields):
            check_nesting(fields)
        try:
            value = await handler(*fields)
            data = await _encoded_in_steps(value) if type(value) is dict else encode((frames.ANSWER, None, value))
            if len(data) > limits.FRAME_BYTES:
                raise InvalidValue(f"the answer would take {len(data):,} bytes; ask for less")
        except OverflowError:
            data = encode((frames.ANSWER, "invalid", "the answer holds a number beyond 64 bits"))
        except (InvalidValue, UnknownMetric, Refused) as error:
            code = next(code for kind, code in _ERROR_CODES.items() if isinstance(error, kind))
            data = encode((frames.ANSWER, code, str(error)))
        if len(data) < limits.HELLO_BYTES:  # a client that leaves this unread costs no more than an idle one
            await channel.send(data)
        else:
            with anyio.fail_after(limits.SEND_SECONDS):
                await channel.send(data)


#: Handlers by the name of their request and its number of fields.
_Requests = dict[tuple[str, int], Callable[..., Awaitable[Any]]]


class _Session:
    """What the two wire formats share. The fields of a request may be of any type."""

    def __init__(self, coordinator: "Coordinator", watcher: Watcher, channel: Channel, caller: Caller) -> None:
        self._coordinator = coordinator
        self._engine = engine_of(coordinator)
        self._watcher = watcher
        self._channel = channel
        self._caller = caller

    async def _reported(self, request: Request, metrics: Sequence[Metric]) -> dict[str, Any]:
        reporter = Reporter(self._engine, request, limited=True)
        return await cooperatively(reporter.steps(self._coordinator.traffic, metrics))

    async def _unless_it_leaves(self, wait: Callable[[], Awaitable[_T]]) -> _T:
        async def notice_leaving() -> None:
            await self._channel.receive()
            raise LinkError(_TOO_SOON)

        async with background() as group:
            group.start_soon(notice_leaving)
            return await wait()


class _Session1(_Session):
    """A released client. It sees only the metrics that it can understand."""

    def requests(self) -> _Requests:
        return {("query", 5): self._query, ("report", 3): self._report, ("wait", 2): self._wait}

    async def _query(self, name: Any, label: Any, last: Any, operation: Any, argument: Any) -> Any:
        if type(name) is not str or type(operation) is not str or not (label in (None, OVERFLOW) or type(label) is str):
            raise PeerError(_MALFORMED)
        metric = self._engine.reader.metric(name)
        if version1.for_queries(metric) is None:
            raise unknown_metric(name, (metric.name for metric in self._understood()))
        narrowing = Narrowing(where_label(metric, label) if type(label) is str else (), label == OVERFLOW, last)
        value, wide, dropped, disconnected, *_ = await self._engine.served(Query(name, operation, argument, narrowing))
        return None if value is UNKNOWN else value, wide, dropped, disconnected

    async def _report(self, top: Any, quantiles: Any, last: Any) -> Any:
        if type(quantiles) is not tuple:
            raise PeerError(_MALFORMED)
        return await self._reported(plain_request(top, quantiles, last, {}), self._understood())

    async def _wait(self, names: Any, seen: Any) -> Any:
        if not (names and _are_names(names)):
            raise PeerError("bad frame: a wait needs the names of metrics")
        return await self._unless_it_leaves(lambda: self._watcher.wait(names, seen))

    def _understood(self) -> list[Metric]:
        return [metric for metric in self._coordinator.metrics if version1.for_queries(metric)]


class _Session2(_Session):
    """It remembers what it has told this connection, so a client that waits need not say what it has seen."""

    _seen = Seen()
    _told: Sequence[Metric] | None = None

    def requests(self) -> _Requests:
        return {
            ("query", 3): self._query,
            ("query", 3 + len(Narrowing._fields)): self._query,
            ("report", len(Request._fields)): self._report,
            ("metrics", 0): self._metrics,
            ("sites", 0): self._sites,
            ("traffic", 0): self._traffic,
            ("wait", 1): self._wait,
            ("wait for metrics", 0): self._wait_for_metrics,
            ("reset", 1): lambda name: self._command(self._coordinator.reset, name),
            ("remove", 1): lambda name: self._command(self._coordinator.remove, name),
            ("forget", 1): lambda name: self._command(self._coordinator.forget, name),
        }

    def _query(self, name: Any, operation: Any, argument: Any, *narrowed: Any) -> Awaitable[Any]:
        narrowing = Narrowing(*narrowed) if narrowed else WHOLE
        if type(name) is not str or type(operation) is not str or (narrowed and not _is_where(narrowing.where)):
            raise PeerError(_MALFORMED)
        return self._engine.served(Query(name, operation, argument, narrowing))

    async def _report(self, top: Any, quantiles: Any, last: Any, *rest: Any) -> Any:
        options = dict(zip(Request._fields[3:], rest, strict=True))
        return await self._reported(plain_request(top, quantiles, last, options), self._coordinator.metrics)

    async def _metrics(self) -> Any:
        self._told = self._coordinator.metrics
        return [to_dict(metric) for metric in self._told]

    async def _sites(self) -> Any:
        return self._coordinator.sites

    async def _traffic(self) -> Any:
        return self._coordinator.traffic

    async def _wait(self, names: Any) -> Any:
        """The names of the metrics that have changed, and all definitions if any of those has."""
        if not _are_names(names):
            raise PeerError("bad frame: a wait needs the names of metrics")
        before = self._seen
        self._seen = await self._unless_it_leaves(lambda: self._watcher.after(names, before))
        definitions = None if self._told == self._coordinator.metrics else await self._metrics()
        return self._seen.changed_since(before), definitions

    async def _wait_for_metrics(self) -> Any:
        await self._unless_it_leaves(lambda: self._watcher.other_metrics(self._told))
        return await self._metrics()

    async def _command(self, command: Callable[[str], Awaitable[Any]], name: Any) -> Any:
        if type(name) is not str:
            raise PeerError(_MALFORMED)
        if not self._caller.may_change:
            raise Refused("this token is read-only; a change takes the token that sites use", "token")
        return await command(name)


def _are_names(names: Any) -> bool:
    return type(names) is tuple and set(map(type, names)) <= {str}


def _is_where(where: Any) -> bool:
    return type(where) is tuple and all(_are_names(pair) and len(pair) == 2 for pair in where)


async def _encoded_in_steps(document: dict[str, Any]) -> bytes:
    return framed(_ANSWER_HEAD + await packed(document))
