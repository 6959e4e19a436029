"""The application's side of a site: calls that check their input, and append it to a list.

Single elements gather in a `Buffer`, one for each metric, label and pane. A buffer that has been given an element is
put into a `FlushQueue`, and the site's actor is woken to empty that queue after its linger.

A call may come from any thread, a signal handler or a finalizer, even in the middle of another call. An exception,
such as a time-out's, may also end it at any line. So this code keeps three rules.

1. It holds no lock that the actor needs, imports nothing, and never touches the link.
2. Each step that another thread can see is a single append or assignment.
3. It sets no flag before the work that the flag stands for. Doing that work twice is harmless.

The third rule needs a flag that can be set late, when the collector may have come and gone. That is a *grant*: a
bytearray that goes into the queue with its buffer. Each of its bytes lets a call append one element without telling
anyone, and the collector clears it before it takes the elements. So a grant is good only while a visit is due.
"""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from math import isfinite
from types import NoneType
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import numpy.ma  # numpy would import it on first use, which may be inside a recording call

from ... import limits
from ..._site_log import user_log
from ...errors import ConfigError, InvalidValue
from ...limits import SHORT_TEXT
from ...protocols.batch import Batch
from ...protocols.shapes import item_bytes
from ..clock import SiteClock
from ..labels import is_own
from ..metrics import Count, Metric, checked, pane_seconds, replicated_protocol_of
from ..metrics.elements import pieces, plain_time, plain_weight, sized
from ..metrics.kinds import Identity, identity
from ..metrics.metric import pane_at
from ..problems import Problems
from .early import UncheckedCall, unchecked_call
from .recorder import GivenLabel, Handle, Observation, Place, Recorder, When, label_of, place_of
from .sanitise import CUT_ITEM, CUT_LABEL, cause_of, cut_item, cut_label, is_caused_by, salvage, weight_or_one

CLOSED = "recorded after the site had closed"
STALLED = "the site's own thread is stuck, and its buffer is full"

_ONE = 1  # `is` tells this weight from True and 1.0, and is quicker than ==
_EDGE = 1e-5  # seconds; more than the rounding of a Unix time, and less than any pane
_NO_GRANT = bytearray()
_NO_ROOM = iter(())


class Buffer:
    """The single elements of one metric, one label and one pane, until they are collected."""

    __slots__ = (
        "clock",
        "ends",
        "label_type",
        "metric",
        "offset",
        "place",
        "recorder",
        "room",
        "untimed",
        "usual",
        "values",
        "weighted",
    )

    def __init__(self, recorder: "BufferedRecorder", metric: Metric, place: Place) -> None:
        self.recorder = recorder
        self.metric = metric  # that its elements were checked against
        self.place = place
        self.values: list[Any] = []  # elements of weight 1
        self.weighted: list[tuple[Any, int]] = []
        self.room: Iterator[int] = _NO_ROOM  # what is left of its grant
        self.usual: type | None = None  # elements of this type need only a quick check; None while it is closed
        self.label_type: type | None = None  # of the label as it was given, since 1, 1.0 and True are one key
        self.ends = math.inf  # the steady clock at the end of its pane
        self.offset: float | None = None  # of the site's clock, when `ends` was worked out
        self.untimed: object = True  # true while it is sure to be collected before `ends`, so no clock need be read
        self.clock: Callable[[], float]  # the steady one, if it has a pane

    def close(self) -> None:
        """Recorders and handles will get another. What it holds is still collected."""
        self.usual = None

    def take(self) -> list[Batch]:
        """Other threads may go on appending meanwhile."""
        values, weighted = self.cut()
        batches = [self.metric.traits.gathered(values)] if values else []
        if weighted:
            elements, weights = zip(*weighted, strict=True)
            step = limits.TOTAL // max(weights) // 2  # so that no batch's total overflows
            for start in range(0, len(elements), step):
                some = slice(start, start + step)
                batches.append(self.metric.traits.batch(self.metric, list(elements[some]), np.array(weights[some])))
        return batches

    def observations(self) -> list[Observation]:
        values, weighted = self.cut()
        return [Observation(*entry, *self.place) for entry in (*zip(values, repeat(1)), *weighted)]

    def cut(self) -> tuple[list[Any], list[tuple[Any, int]]]:
        """Remove the elements that it holds now, and return them."""
        values = cast("list[Any]", tuple(self.values))  # a rank unpacks them, which would copy a list again
        del self.values[: len(values)]
        weighted = self.weighted[:]
        del self.weighted[: len(weighted)]
        return values, weighted


#: It stands in for a buffer that is missing. It is closed, so it stays empty.
_NO_BUFFER = Buffer(cast("BufferedRecorder", None), Count("none", over=1), Place(None, None))


class BatchCall(NamedTuple):
    """What one call of `observe_many` recorded."""

    recorder: "BufferedRecorder"
    metric: Metric
    place: Place
    batch: Batch

    def take(self) -> list[Batch]:
        return [self.batch]

    def observations(self) -> list[Observation]:
        return [Observation(*entry, *self.place) for entry in self.batch]


Recorded = Buffer | BatchCall | UncheckedCall


class FlushQueue:
    """All that is collected together, `linger` seconds after the first of it came."""

    __slots__ = ("entries", "linger", "load")

    def __init__(self, linger: float) -> None:
        self.linger = linger
        #: Each with its grant, and the steady clock when it came. Oldest first, so that panes are offered in order.
        self.entries: deque[tuple[Recorded, bytearray, float]] = deque()
        self.load = 0  # what the entries hold or may come to hold, in the cost of one small element


@dataclass(slots=True)
class Due:
    """The message to a site's actor that a queue has lingered for long enough."""

    queue: FlushQueue
    handled: bool = False


class Owner(Protocol):
    """Whoever has the queues emptied. Recorders call it from any thread, so it keeps the three rules too."""

    def check_process(self) -> None:
        """Something is about to be queued. This is the moment to notice a fork that nobody announced."""

    def wake(self, queue: FlushQueue) -> None:
        """See that the queue is emptied after its linger."""

    def make_room(self, queue: FlushQueue) -> bool:
        """Have a crowded queue emptied now, and wait for that if it is worth it. False if the actor is stuck."""


class Buffers:
    """A site's recorders, with the queues and the table of problems that they share.

    prompt: the linger of metrics without a sliding window. `linger`, if given, is that of all metrics.
    strict: tracked recorders raise for what they would otherwise cut or count.
    own_thread: they are a `Client`'s, whose actor has a thread to itself. It closes at exit while other threads may
        go on, so recording afterwards is counted and does not raise.
    """

    owner: Owner
    clock: SiteClock
    due: dict[FlushQueue, Due]  # the last that were posted to the present actor

    def __init__(
        self, *, prompt: float = 0, linger: float | None = None, strict: bool = False, own_thread: bool = False
    ) -> None:
        self.strict = strict
        self.own_thread = own_thread
        self.punctual = False  # whether the actor comes on time, whatever the application does
        self.problems = Problems()
        self.prompt = FlushQueue(prompt if linger is None else linger)
        self.patient = FlushQueue(limits.LINGER_SECONDS) if linger is None else self.prompt
        self.linger = self.patient.linger  # which a coordinator that is behind may ask to lengthen
        self.queues = (self.prompt, self.patient) if linger is None else (self.prompt,)  # the shortest linger first
        self.recorders: dict[str, BufferedRecorder] = {}  # what `site[name]` gives
        self.tracked: dict[Identity, BufferedRecorder] = {}
        self.followers: dict[str, BufferedRecorder] = {}  # those that go by the coordinator's metric of their name
        self.cursors: dict[str, Any] = {}  # how far each file has been read, to be stored with its rows
        self.captured: defaultdict[str, list[Observation]] | None = None
        self.closed = False
        self.may_fork_unseen = False

    def track(self, metric: Metric) -> "BufferedRecorder":
        (metric,) = checked([metric])
        key = identity(metric)
        if key not in self.tracked and len(self.tracked) >= limits.DECLARATIONS:
            raise ConfigError(f"a site may declare {limits.DECLARATIONS:,} metrics, and {metric.name!r} is one more")
        fresh = BufferedRecorder(self, metric.name, metric)
        recorder = self.recorders[metric.name] = self.tracked.setdefault(key, fresh)
        if recorder is fresh and not self.closed:
            self.owner.check_process()
            self.owner.wake(self.prompt)
        return recorder

    def follower(self, name: str) -> "BufferedRecorder":
        recorder = self.followers.get(name) or self.followers.setdefault(name, BufferedRecorder(self, name))
        self.recorders.setdefault(name, recorder)
        return recorder

    @property
    def holds_elements(self) -> bool:
        return any(queue.entries for queue in self.queues)

    @property
    def oldest(self) -> float:
        """The steady clock when the oldest of its elements came, or infinity. Only the actor may ask."""
        return min([queue.entries[0][2] for queue in self.queues if queue.entries], default=math.inf)

    def close(self) -> None:
        """Take no more elements."""
        self.closed = True
        self.close_buffers()

    def close_buffers(self) -> None:
        """Send the next call of every recorder and handle through the slow path, which sees what has changed."""
        for recorder in (*list(self.followers.values()), *list(self.tracked.values())):
            recorder.close_buffers()

    def discard(self) -> None:
        """In a forked child: what has been recorded is another process's to deliver."""
        self.close_buffers()
        self.problems.clear()
        for queue in self.queues:
            queue.entries.clear()
            queue.load = 0

    def refusal(self, queue: FlushQueue) -> str:
        """Why the queue takes nothing now, or nothing if it does."""
        if self.captured is not None:
            return ""
        if self.closed:
            return CLOSED
        return STALLED if queue.load > limits.FULL_LOAD and not self.owner.make_room(queue) else ""

    def post(self, queue: FlushQueue, recorded: Recorded, load: int, when: float, grant: bytearray = _NO_GRANT) -> None:
        """Leave something for the collector."""
        owner = self.owner
        if self.may_fork_unseen or self.due[queue].handled:  # it costs a system call
            owner.check_process()
        if (captured := self.captured) is not None:
            captured[recorded.recorder.name] += recorded.observations()
            grant.clear()
            return
        queue.entries.append((recorded, grant, when))
        queue.load += load + limits.BATCH_LOAD
        if self.due[queue].handled:
            owner.wake(queue)
        if queue.load > limits.CROWDED_LOAD:
            owner.make_room(queue)

    def count(self, name: str, cause: str, times: int, *, lost: bool) -> bool:
        """Count a problem, for the coordinator to hear. Return whether it is the first of its name and cause."""
        if not times:
            return False
        self.owner.check_process()
        first = self.problems.add(name, cause, times, lost=lost)
        if not self.closed and self.captured is None:
            self.owner.wake(self.patient)
        return first

    def note(self, name: str, cause: str, times: int, *, lost: bool, detail: Exception | None = None) -> None:
        """Count a problem, and log the first of its name and cause."""
        if self.count(name, cause, times, lost=lost):
            reason = str(detail) if isinstance(detail, InvalidValue) else cause
            outcome = "not recorded" if lost else "recorded with a change"
            user_log.warning(f"{outcome}, and from now on only counted", metric=name, cause=reason)


class BufferedRecorder(Recorder):
    """The recorder of a real site. Its usual call costs a few comparisons and a list append.

    A tracked one has the metric that it was declared with. Any other follows the coordinator's metric of its name.
    That one still takes the calls that fit earlier definitions, and the collector adapts or counts them.
    """

    __slots__ = (
        "_buffers",
        "_by_label",
        "_former",
        "_handles",
        "_queue",
        "_unlabelled",
        "forgiving",
        "metric",
        "name",
        "refusal",
        "tracked",
    )

    def __init__(self, buffers: Buffers, name: str, tracked: Metric | None = None) -> None:
        self.name = name
        self.tracked = tracked is not None
        self.metric: Metric | None = None  # the latest definition that is known
        self.forgiving = tracked is not None and not buffers.strict  # whether it counts bad input instead of raising
        self.refusal = ""  # why the coordinator does not take a tracked metric
        self._buffers = buffers
        self._former: list[Metric] = []  # the latest first
        self._queue = buffers.prompt
        self._by_label: dict[Any, Buffer] = {}  # by the label as it was given
        self._unlabelled = _NO_BUFFER
        self._handles: dict[Any, Handle] = {}
        if tracked is not None:
            self.define(tracked)

    def define(self, metric: Metric) -> None:
        """Check calls against this definition from now on."""
        if self.metric is not None:
            earlier = {_call_shape(known): known for known in (self.metric, *self._former)}
            earlier.pop(_call_shape(metric), None)
            self._former = list(earlier.values())[: limits.FORMER_DEFINITIONS]
        slides = metric.over or replicated_protocol_of(metric)
        self._queue = self._buffers.patient if slides else self._buffers.prompt
        self.metric = metric
        self.close_buffers()

    @property
    def is_patient(self) -> bool:
        return self._queue is not self._buffers.prompt

    def close_buffers(self) -> None:
        for buffer in list(self._by_label.values()):
            buffer.close()

    def observe(self, value: Any = None, weight: int = 1, label: GivenLabel = None, at: When = None) -> None:
        if label is None:
            buffer = self._unlabelled
        else:
            try:
                buffer = self._by_label.get(label, _NO_BUFFER)
            except Exception as error:
                if not is_caused_by(error, partial(hash, label)):  # a lambda would make every call build a cell
                    raise
                buffer = _NO_BUFFER
            if type(label) is not buffer.label_type:
                buffer = _NO_BUFFER
        usual: Any = buffer.usual
        if (
            weight is _ONE
            and at is None
            and (
                usual is NoneType
                if value is None
                else type(value) is usual
                and (isfinite(value) if usual is float else len(value) < SHORT_TEXT and value.isascii())
            )
            and (buffer.untimed or buffer.clock() < buffer.ends)
        ):
            buffer.values.append(value)
            for _ in buffer.room:  # it takes one, and is quicker than a call of next()
                return
            self.renew(buffer)
        else:
            self.record(value, weight, label, at)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: GivenLabel = None, at: When = None
    ) -> None:
        self._check_open()
        size = 1
        try:
            values = sized(values)  # an iterator can be read only once
            weights = list(weights) if isinstance(weights, Iterable) and not isinstance(weights, Sized) else weights
            size = len(values)
            call, total, load = self._checked_batch(values, weights, label, at)
        except Exception as error:
            repeatable = isinstance(values, Sized) and (weights is None or isinstance(weights, Sized))
            self._refuse(error, size, partial(self._checked_batch, values, weights, label, at) if repeatable else None)
            return
        if total and self._has_room(total):
            if self._is_level():  # or a later value could join a buffer that is ahead of this call in the queue
                self.close_buffers()
            self._buffers.post(self._queue, call, load, self._buffers.clock.steady())

    def labels(self, /, *values: str | int, **named: str | int) -> Handle:
        key = (*values, *named.items())
        try:
            if (handle := self._handles.get(key)) is not None:
                return handle
        except Exception as error:
            if not is_caused_by(error, partial(hash, key)):
                raise
        try:
            label = self._checked_label(values, named)
        except Exception as error:
            if not (self.forgiving and is_caused_by(error, partial(self._checked_label, values, named))):
                raise
            # Each of its calls is cut or counted. No metric takes the empty tuple.
            return BufferedHandle(self, () if values and named else label_of(values, named))
        if len(self._handles) >= limits.CACHED_LABELS:
            self._handles = {}
        handle = BufferedHandle(self, label)
        with contextlib.suppress(TypeError):
            self._handles[key] = handle
        return handle

    def record(self, value: Any, weight: Any, label: GivenLabel, at: When) -> Buffer:
        """The slow path of `observe`. It returns the buffer that the next such call should try."""
        if self.refusal or self._buffers.closed:
            self._check_open()
        try:
            element, count, buffer = self._checked(value, weight, label, at)
        except Exception as error:
            self._refuse(error, weight_or_one(weight), partial(self._checked, value, weight, label, at))
            return _NO_BUFFER
        queue = self._queue
        if not count or ((queue.load > limits.FULL_LOAD or self._buffers.closed) and not self._has_room(count)):
            return _NO_BUFFER
        if isinstance(buffer, UncheckedCall):
            self._buffers.post(queue, buffer, 1, self._buffers.clock.steady())
            return _NO_BUFFER
        if count == 1:
            buffer.values.append(element)
        else:
            buffer.weighted.append((element, count))
        if type(element) in (str, bytes, tuple):
            queue.load += item_bytes(element) // limits.LOAD_BYTES
        if next(buffer.room, None) is None or queue.load > limits.CROWDED_LOAD:
            self._post(buffer)
        return buffer

    def renew(self, buffer: Buffer) -> None:
        """The quick path has appended an element to a buffer that had no room left."""
        if not (self._queue.load > limits.FULL_LOAD or self._buffers.closed) or self._has_room(1):
            self._post(buffer)
            return
        buffer.close()
        del buffer.values[-1:]

    def _post(self, buffer: Buffer) -> None:
        buffers, queue = self._buffers, self._queue
        held = len(buffer.values) + len(buffer.weighted)
        grant = bytearray(min(held + limits.BATCH_LOAD, limits.LARGEST_GRANT))
        load = 0 if held == 1 else len(grant) // (limits.EVENTS_AS_ONE if buffer.usual is NoneType else 1)
        now = buffers.clock.steady()
        buffers.post(queue, buffer, load, min(now, buffer.ends - _EDGE), grant)
        buffer.room = iter(grant)
        if buffer.offset is not None:
            on_time = buffers.punctual and now + queue.linger + limits.PUNCTUAL_SECONDS < buffer.ends
            buffer.untimed = grant if on_time else False

    def _has_room(self, elements: int) -> bool:
        """If not, the elements are counted as dropped."""
        if cause := self._buffers.refusal(self._queue):
            self._buffers.note(self.name, cause, elements, lost=True)
        return not cause

    def _unit(self) -> str | None:
        return None if self.metric is None else self.metric.unit

    def _is_level(self) -> bool:
        return self.metric is not None and self.metric.traits.is_level

    def _checked(self, value: Any, weight: Any, label: GivenLabel, at: When) -> tuple[Any, int, Buffer | UncheckedCall]:
        """An element and its weight in plain form, and its buffer. While no definition is known, the whole call."""
        metric, weight = self.metric, plain_weight(weight)
        if metric is None:
            return None, weight, unchecked_call(self, [value], None if weight == 1 else [weight], label, at, many=False)
        try:
            return metric.traits.element(metric, value), weight, self._buffer(metric, label, at)
        except InvalidValue:
            for former in self._former:
                with contextlib.suppress(InvalidValue):
                    return former.traits.element(former, value), weight, self._buffer(former, label, at)
            if not self.forgiving:
                raise
        shorter = cut_item(metric, value)
        element, buffer = metric.traits.element(metric, shorter), self._buffer(metric, self._cut(label), at)
        self._buffers.note(self.name, CUT_ITEM, shorter is not value, lost=False)
        return element, weight, buffer

    def _checked_batch(
        self, values: Any, weights: Any, label: GivenLabel, at: When
    ) -> tuple[BatchCall | UncheckedCall, int, int]:
        """A call of `observe_many` in plain form, with its number of elements and its load."""
        values = sized(values)
        if (metric := self.metric) is None:
            early = unchecked_call(self, values, weights, label, at, many=True)
            return early, len(values) if early.weights is None else sum(early.weights), len(values)
        call = self._batch_call(metric, values, weights, label, at)
        call.batch.size = sum(size for _, size in pieces(call.batch))  # so that the link need not work it out again
        return call, call.batch.total, call.batch.size // limits.LOAD_BYTES

    def _batch_call(self, metric: Metric, values: Any, weights: Any, label: GivenLabel, at: When) -> BatchCall:
        errors = []
        for known in (metric, *self._former):
            try:
                return BatchCall(self, known, place_of(known, label, at), known.traits.batch(known, values, weights))
            except InvalidValue as error:
                errors.append(error)
        if not self.forgiving:
            raise errors[0]
        place = place_of(metric, self._cut(label), at)
        batch, lost, cut = salvage(metric, values, weights)
        for cause, elements in lost.items():
            self._buffers.note(self.name, cause, elements, lost=True)
        self._buffers.note(self.name, CUT_ITEM, cut, lost=False)
        return BatchCall(self, metric, place, batch)

    def _checked_label(self, values: tuple[Any, ...], named: dict[str, Any]) -> GivenLabel:
        """Raises `InvalidValue` unless some definition takes it, or none is known yet."""
        label = label_of(values, named)
        for former in self._former:
            with contextlib.suppress(InvalidValue):
                place_of(former, label, None)
                return label
        if self.metric is not None:
            place_of(self.metric, label, None)
        return label

    def _buffer(self, metric: Metric, label: GivenLabel, at: When) -> Buffer:
        """The open buffer for this label and time. Raises `InvalidValue` if the metric does not take them."""
        key: Any = label if at is None or metric.time is None else (label, pane_at(metric, plain_time(at)), metric.time)
        try:
            old = self._by_label.get(key, _NO_BUFFER)
        except TypeError:
            return self._buffer(metric, place_of(metric, label, at).label, at)
        same = old.metric is metric and old.label_type is type(label) and (old.place.at is None) == (at is None)
        if same and old.usual is not None and (old.untimed or old.clock() < old.ends):
            if at is not None and not (old.values or old.weighted):
                old.place = Place(old.place.label, plain_time(at))
            return old
        buffers = self._buffers
        buffer = Buffer(self, metric, place_of(metric, label, at))
        plain = buffer.place.label
        if metric.traits.is_level and is_own(plain) and (type(label), label) != (type(plain), plain):
            return self._buffer(metric, cast(GivenLabel, plain), at)  # one buffer keeps the order, however it is spelt
        if at is None and (length := pane_seconds(metric)):
            buffer.clock, buffer.offset = buffers.clock.steady, buffers.clock.offset
            buffer.ends = (pane_at(metric, buffer.clock() + buffer.offset) + 1) * length - buffer.offset
            buffer.untimed = False
        if buffers.captured is None and not buffers.may_fork_unseen:  # else each element has to come to `post`
            old.close()
            self._keep(key, buffer, type(label))
        return buffer

    def _keep(self, key: Any, buffer: Buffer, label_type: type) -> None:
        """Open a buffer to the quick path. It is listed first, since only a listed one can be closed later."""
        if len(self._by_label) >= limits.CACHED_LABELS:
            self.close_buffers()
            self._by_label = {}
        self._by_label[key] = buffer
        if key is None:
            self._unlabelled = buffer
        buffer.label_type = label_type
        buffer.usual = buffer.metric.traits.usual_type or NoneType

    def _cut(self, label: GivenLabel) -> GivenLabel:
        shorter: GivenLabel = cut_label(label)
        self._buffers.note(self.name, CUT_LABEL, shorter is not label, lost=False)
        return shorter

    def _check_open(self) -> None:
        if self.forgiving:
            return
        if self.refusal:
            raise InvalidValue(f"{self.name!r} is not recorded: {self.refusal}")
        if self._buffers.closed and not self._buffers.own_thread:
            raise InvalidValue(f"{self.name!r} is not recorded: the site is closed")

    def _refuse(self, error: Exception, elements: int, check: Callable[[], object] | None) -> None:
        """Count input that has failed its `check`. Any other exception is the application's own, and goes on."""
        if not self.forgiving or not (check is None or is_caused_by(error, check)):
            raise error
        self._buffers.note(self.name, cause_of(error), elements, lost=True, detail=error)


class BufferedHandle(Handle):
    """The handle of a real site. It holds its label's buffer, which saves the look-up."""

    __slots__ = ("_buffer", "_record")

    def __init__(self, recorder: BufferedRecorder, label: GivenLabel) -> None:
        super().__init__(recorder, label)
        self._record = recorder.record
        self._buffer = _NO_BUFFER

    def observe(self, value: Any = None, weight: int = 1, at: When = None) -> None:
        # This repeats the recorder's quick check, since calling it would cost as much again.
        buffer = self._buffer
        usual: Any = buffer.usual
        if (
            weight is _ONE
            and at is None
            and (
                usual is NoneType
                if value is None
                else type(value) is usual
                and (isfinite(value) if usual is float else len(value) < SHORT_TEXT and value.isascii())
            )
            and (buffer.untimed or buffer.clock() < buffer.ends)
        ):
            buffer.values.append(value)
            for _ in buffer.room:
                return
            buffer.recorder.renew(buffer)
        else:
            buffer = self._record(value, weight, self._label, at)
            if at is None:
                self._buffer = buffer


def _call_shape(metric: Metric) -> tuple[object, ...]:
    """Definitions that agree in this take the same calls."""
    return metric.kind, metric.by, metric.time is None
