"""The coordinator's side of remote queries: one request, one answer, which may wait for a change."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import anyio
import msgpack

from .. import limits
from ..core import wire
from ..core.access import Caller
from ..core.answers.engine import Query
from ..core.answers.pacing import cooperatively, packed
from ..core.answers.queries import UNKNOWN
from ..core.answers.report import ReportBuilder, Request, plain_request
from ..core.answers.view import View
from ..core.coordinator import format1
from ..core.coordinator.core import definitions
from ..core.coordinator.metrics import is_known_in
from ..core.labels import OVERFLOW
from ..core.matchers import plain_where
from ..core.metrics import Metric, pane_seconds
from ..core.metrics.kinds import unknown_metric
from ..core.scope import SENT_FIELDS, WHOLE, Scope, where_label
from ..core.tags import tag_names
from ..errors import InvalidValue, LinkError, PeerError, Refused, UnknownMetric
from ..transports.channel import Channel
from ..transports.codec import check_nesting, decode, encode, framed
from .tasks import background

_T = TypeVar("_T")


class Seen(NamedTuple):
    """The state of the metrics as one follower knows it. The default is nothing."""

    stamps: dict[str, Any] | None = None
    revision: Any = None  # of the metrics, problems and sites, if it follows everything

    def changed_since(self, before: "Seen") -> list[str]:
        """The names of the metrics that are new or have changed."""
        known = before.stamps or {}
        return [name for name, stamp in (self.stamps or {}).items() if stamp != known.get(name)]


class Watcher:
    """The means to wait for a coordinator's answers to change.

    A slow follower skips to the newest state, so nothing queues up. A stamp is opaque to those who hold it.
    """

    def __init__(self, coordinator: "CoordinatorServer") -> None:
        self._answers = coordinator
        self._reader = coordinator.core.reader
        self._changed = coordinator.changed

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

    def meaning(self) -> object:
        """It changes when a metric's definition does, or the names of the tags do."""
        metrics = self._reader.metrics()
        return metrics, [tag_names(metric) for metric in metrics[:1]]

    async def until_other_meaning(self, known: object) -> None:
        while self.meaning() == known:
            await self._until_revised(self._reader.revision())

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


if TYPE_CHECKING:
    from .serve import CoordinatorServer


_MALFORMED = "bad frame: an unknown or malformed query"
_TOO_SOON = "a query came before the last was answered"
_ERROR_CODES = {InvalidValue: "invalid", UnknownMetric: "metric", Refused: "token"}
_ANSWER_HEAD = msgpack.packb((wire.ANSWER, None, None))[:-1]  # all but the value


async def answer_queries(coordinator: "CoordinatorServer", channel: Channel, caller: Caller) -> None:
    """Serve one query client until its connection ends."""
    session = (_Session1 if caller.version == 1 else _Session2)(coordinator, channel, caller)
    requests = session.requests()
    while True:
        request = wire.expect(decode(await channel.receive(), maps=False), wire.QUERY, 1)
        name, fields = request[0], request[1:]
        if channel.frames.partial:
            raise PeerError(_TOO_SOON)
        if type(name) is not str or (handler := requests.get((name, len(fields)))) is None:
            raise PeerError(_MALFORMED)
        if tuple in map(type, fields):
            check_nesting(fields)
        try:
            value = await handler(*fields)
            data = await _encoded_in_steps(value) if type(value) is dict else encode((wire.ANSWER, None, value))
            if len(data) > limits.FRAME_BYTES:
                raise InvalidValue(f"the answer would take {len(data):,} bytes; ask for less")
        except OverflowError:
            data = encode((wire.ANSWER, "invalid", "the answer holds a number beyond 64 bits"))
        except (InvalidValue, UnknownMetric, Refused) as error:
            code = next(code for kind, code in _ERROR_CODES.items() if isinstance(error, kind))
            data = encode((wire.ANSWER, code, str(error)))
        if len(data) < limits.HELLO_BYTES:  # a client that leaves this unread costs no more than an idle one
            await channel.send(data)
        else:
            with anyio.fail_after(limits.SEND_SECONDS):
                await channel.send(data)


#: Handlers by the name of their request and its number of fields.
_Requests = dict[tuple[str, int], Callable[..., Awaitable[Any]]]


class _Session:
    """A query client's conversation, in any wire format. The fields of a request may be of any type."""

    def __init__(self, coordinator: "CoordinatorServer", channel: Channel, caller: Caller) -> None:
        self._coordinator = coordinator
        self._engine = coordinator.engine
        self._watcher = coordinator.watcher
        self._channel = channel
        self._caller = caller

    async def _reported(self, request: Request, metrics: Sequence[Metric]) -> dict[str, Any]:
        builder = ReportBuilder(self._engine, request, limited=True)
        return await self._unless_it_leaves(lambda: cooperatively(builder.steps(self._coordinator.traffic, metrics)))

    async def _unless_it_leaves(self, wait: Callable[[], Awaitable[_T]]) -> _T:
        async def notice_leaving() -> None:
            await self._channel.receive()
            raise LinkError(_TOO_SOON)

        async with background() as group:
            group.start_soon(notice_leaving)
            return await wait()


class _Session1(_Session):
    """A conversation in wire format 1. The client sees only the metrics that it can understand."""

    def requests(self) -> _Requests:
        return {("query", 5): self._query, ("report", 3): self._report, ("wait", 2): self._wait}

    async def _query(self, name: Any, label: Any, last: Any, operation: Any, argument: Any) -> Any:
        if type(name) is not str or type(operation) is not str or not (label in (None, OVERFLOW) or type(label) is str):
            raise PeerError(_MALFORMED)
        metric = self._engine.reader.metric(name)
        if format1.for_queries(metric) is None:
            raise unknown_metric(name, (metric.name for metric in self._understood()))
        scope = Scope(where_label(metric, label) if type(label) is str else (), label == OVERFLOW, last)
        value, wide, dropped, disconnected, *_ = await self._engine.served(Query(name, operation, argument, scope))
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
        return [metric for metric in self._coordinator.metrics if format1.for_queries(metric)]


class _Session2(_Session):
    """A conversation in wire format 2 or 3.

    It remembers what it has told this connection, so a client that waits need not say what it has seen.
    """

    _seen = Seen()
    _told: object = None

    def requests(self) -> _Requests:
        return {
            ("query", 3): self._query,
            ("query", 3 + SENT_FIELDS): self._query,
            ("report", len(Request._fields)): self._report,
            ("report", len(Request._fields) - 1): self._report,
            ("metrics", 0): self._metrics,
            ("sites", 0): self._sites,
            ("fleet", 0): self._fleet,
            ("traffic", 0): self._traffic,
            ("wait", 1): self._wait,
            ("wait for metrics", 0): self._wait_for_metrics,
            ("reset", 1): lambda name: self._command(self._coordinator.reset, name),
            ("remove", 1): lambda name: self._command(self._coordinator.remove, name),
            ("forget", 1): lambda name: self._command(self._coordinator.forget, name),
        }

    async def _query(self, name: Any, operation: Any, argument: Any, *narrowed: Any) -> Any:
        if type(name) is not str or type(operation) is not str or (narrowed and not _is_where(narrowed[0])):
            raise PeerError(_MALFORMED)
        scope = Scope(plain_where(narrowed[0]), *narrowed[1:]) if narrowed else WHOLE
        result = await self._engine.served(Query(name, operation, argument, scope))
        return result if self._caller.version > 2 else result[:6]

    async def _report(self, top: Any, quantiles: Any, last: Any, *rest: Any) -> Any:
        options = dict(zip(Request._fields[3:], rest, strict=False))
        if not _is_where(options["where"]):
            raise InvalidValue("where must be a list of matchers")
        metrics = [metric for metric in self._coordinator.metrics if is_known_in(self._caller.version, metric)]
        return await self._reported(plain_request(top, quantiles, last, options), metrics)

    async def _metrics(self) -> Any:
        self._told = self._watcher.meaning()
        return definitions(self._coordinator.metrics, self._caller.version)

    async def _sites(self) -> Any:
        return self._coordinator.sites

    async def _fleet(self) -> Any:
        core = self._coordinator.core
        return core.started, [peer.member.name for peer in core.peers.values()], core.load.behind

    async def _traffic(self) -> Any:
        return self._coordinator.traffic

    async def _wait(self, names: Any) -> Any:
        """The names of the metrics that have changed, and all definitions if any of those has."""
        if not _are_names(names):
            raise PeerError("bad frame: a wait needs the names of metrics")
        before = self._seen
        self._seen = await self._unless_it_leaves(lambda: self._watcher.after(names, before))
        return self._seen.changed_since(
            before
        ), None if self._told == self._watcher.meaning() else await self._metrics()

    async def _wait_for_metrics(self) -> Any:
        await self._unless_it_leaves(lambda: self._watcher.until_other_meaning(self._told))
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
    return type(where) is tuple and all(_are_names(own) and len(own) in (2, 3) for own in where)


async def _encoded_in_steps(document: dict[str, Any]) -> bytes:
    return framed(_ANSWER_HEAD + await packed(document))
