"""The recorders of real sites. The usual call costs a few comparisons and a list append."""

import contextlib
from collections.abc import Iterable, Sized
from functools import partial
from itertools import repeat
from math import isfinite
from types import NoneType
from typing import Any

from .... import limits
from ....errors import InvalidValue
from ....limits import SHORT_TEXT
from ....protocols.shapes import item_bytes
from ...clock import steady
from ...metrics import Metric, pane_seconds
from ...metrics.elements import plain_time, plain_weight, sized
from ...wire import pane_at
from ..recorder import Handle, Label, Place, Recorder, When, label_of, place_of
from .desk import Desk
from .early import unchecked
from .handle import ONE, BufferedHandle
from .mending import check_call, cut_item, cut_label, raise_if_foreign, salvage, weight_or_one
from .problems import CUT_ITEM, CUT_LABEL, cause_of
from .trays import NO_TRAY, Parcel, Tray

_EDGE = 1e-5  # seconds; more than the rounding of a Unix time, and less than any pane


class BufferedRecorder(Recorder):
    """A tracked one has the metric that it was declared with. Any other follows the coordinator's metric of its name.

    It still takes the calls that fit the definitions before that one, and the collector adapts or counts them.
    """

    __slots__ = (
        "_desk",
        "_former",
        "_handles",
        "_round",
        "_trays",
        "_unlabelled",
        "forgiving",
        "metric",
        "name",
        "refusal",
        "tracked",
    )

    def __init__(self, desk: Desk, name: str, tracked: Metric | None = None) -> None:
        self.name = name
        self.tracked = tracked is not None
        self.metric: Metric | None = None  # the latest definition that is known
        self.forgiving = tracked is not None and not desk.strict  # whether it counts bad input instead of raising
        self.refusal = ""  # why the coordinator does not take a tracked metric
        self._desk = desk
        self._former: list[Metric] = []  # the latest first
        self._round = desk.prompt
        self._trays: dict[Any, Tray] = {}  # by the label as it was given
        self._unlabelled = NO_TRAY
        self._handles: dict[Any, Handle] = {}
        if tracked is not None:
            self.define(tracked)

    def define(self, metric: Metric) -> None:
        """Check calls against this definition from now on."""
        if self.metric is not None:
            earlier = {_call_shape(known): known for known in (self.metric, *self._former)}
            earlier.pop(_call_shape(metric), None)
            self._former = list(earlier.values())[: limits.FORMER_DEFINITIONS]
        self._round = self._desk.round_for(metric)
        self.metric = metric
        self.close_trays()

    def close_trays(self) -> None:
        trays, self._trays = self._trays, {}
        for tray in list(trays.values()):
            tray.close()

    def observe(self, value: Any = None, weight: int = 1, label: Label = None, at: When = None) -> None:
        if label is None:
            tray = self._unlabelled
        else:
            try:
                tray = self._trays.get(label, NO_TRAY)
            except Exception as error:
                raise_if_foreign(error, partial(hash, label))  # a lambda would make every call build a cell
                tray = NO_TRAY
            if type(label) is not tray.label_type:
                tray = NO_TRAY
        usual: Any = tray.usual
        if (
            weight is ONE
            and at is None
            and (
                usual is NoneType
                if value is None
                else type(value) is usual
                and (isfinite(value) if usual is float else len(value) < SHORT_TEXT and value.isascii())
            )
            and (tray.untimed or steady() < tray.ends)
        ):
            tray.values.append(value)
            for _ in tray.room:  # it takes one, and is quicker than a call of next()
                return
            self.attend(tray)
        else:
            self.record(value, weight, label, at)

    def observe_many(
        self, values: Iterable[Any], weights: Iterable[int] | None = None, label: Label = None, at: When = None
    ) -> None:
        metric = self.metric
        size = 1
        try:
            self._check_open()
            if metric is None:
                call = unchecked(self, values, weights, label, at, steady())._replace(many=True)
                self._desk.post(self._round, call, _length(values))
                return
            values = sized(values)  # an iterator can be read only once
            weights = weights if weights is None or hasattr(weights, "__len__") else _listed(weights)
            size = _length(values)
            parcel = self._parcel(metric, values, weights, label, at)
        except Exception as error:
            if metric is not None and isinstance(values, Sized):
                raise_if_foreign(error, lambda: (metric.traits.batch(metric, values, weights), hash(label), repr(at)))
            self._refuse(error, size)
        else:
            if parcel.batch.total:
                self._desk.post(self._round, parcel, parcel.size // limits.LOAD_BYTES)

    def labels(self, /, *values: str | int, **named: str | int) -> Handle:
        key = (*values, *named.items())
        try:
            return self._handles[key]
        except Exception as error:
            raise_if_foreign(error, partial(self._handles.__getitem__, key), unless=KeyError)
        label: Label = ()  # which no metric takes
        try:
            label = label_of(values, named)
            self._check_label(label)
        except Exception:
            if not self.forgiving:
                raise
            return BufferedHandle(self, label)  # each of its calls is mended or counted
        if len(self._handles) >= limits.CACHED_LABELS:
            self._handles = {}
        handle = BufferedHandle(self, label)
        with contextlib.suppress(TypeError):
            self._handles[key] = handle
        return handle

    def record(self, value: Any, weight: Any, label: Label, at: When) -> Tray:
        """The slow path of `observe`. It returns the tray that the next such call should try."""
        metric = self.metric
        try:
            self._check_open()
            if metric is None:
                weights = None if weight is ONE else [plain_weight(weight)]
                self._desk.post(self._round, unchecked(self, [value], weights, label, at, steady()), 1)
                return NO_TRAY
            weight = plain_weight(weight)
            try:
                element = metric.traits.element(metric, value)
                tray = self._tray(metric, label, at)
            except InvalidValue as error:
                element, tray = self._mended(metric, error, value, label, at)
        except Exception as error:
            raise_if_foreign(error, partial(check_call, metric, value, weight, label, at))
            self._refuse(error, weight_or_one(weight))
            return NO_TRAY
        if weight == 1:
            tray.values.append(element)
        elif weight:
            tray.weighted.append((element, weight))
        else:
            return tray
        if type(element) in (str, bytes, tuple):
            self._round.load += item_bytes(element) // limits.LOAD_BYTES
        if not next(tray.room, False) or self._round.load > limits.CROWDED_LOAD:
            self.attend(tray)
        return tray

    def attend(self, tray: Tray) -> None:
        """Queue a tray that has no room left, and give it more."""
        desk, round_ = self._desk, self._round
        grant = min(len(tray.values) + len(tray.weighted) + limits.BATCH_LOAD, limits.LARGEST_GRANT)
        tray.room = repeat(True, grant)
        if tray.queued:
            desk.weigh(round_, tray, grant // limits.EVENTS_AS_ONE if tray.usual is NoneType else grant)
            return
        now = steady()
        tray.when = min(now, tray.ends - _EDGE)
        if desk.punctual and now + round_.linger + limits.PUNCTUAL_SECONDS < tray.ends:
            tray.untimed = True
        tray.queued = True
        desk.post(round_, tray, 0)

    def _unit(self) -> str | None:
        return None if self.metric is None else self.metric.unit

    def _tray(self, metric: Metric, label: Label, at: When) -> Tray:
        """The open tray for this label and time. Raises `InvalidValue` if the metric does not take them."""
        key: Any = label if at is None or metric.time is None else (label, pane_at(metric, plain_time(at)), metric.time)
        try:
            tray = self._trays.get(key, NO_TRAY)
        except TypeError:
            return self._tray(metric, place_of(metric, label, at).label, at)
        same = tray.metric is metric and tray.label_type is type(label) and (tray.place.at is None) == (at is None)
        if same and tray.usual is not None and (tray.untimed or steady() < tray.ends):
            if at is not None and not tray.queued:
                tray.place = Place(tray.place.label, plain_time(at))
            return tray
        tray = Tray(self, metric, place_of(metric, label, at))
        if at is None and (length := pane_seconds(metric)):
            tray.offset = self._desk.clock.offset
            tray.ends = (pane_at(metric, steady() + tray.offset) + 1) * length - tray.offset
            tray.untimed = False
        if self._desk.keeps_trays:
            self._keep(key, tray, type(label))
        return tray

    def _keep(self, key: Any, tray: Tray, label_type: type) -> None:
        if len(self._trays) >= limits.CACHED_LABELS:
            self.close_trays()
        tray.label_type = label_type
        tray.usual = tray.metric.traits.usual_type or NoneType
        self._trays.get(key, NO_TRAY).close()  # only a tray that is kept can be closed later
        self._trays[key] = tray
        if key is None:
            self._unlabelled = tray

    def _mended(self, metric: Metric, error: InvalidValue, value: Any, label: Label, at: When) -> tuple[Any, Tray]:
        for former in self._former:
            with contextlib.suppress(InvalidValue):
                return former.traits.element(former, value), self._tray(former, label, at)
        if not self.forgiving:
            raise error
        shorter = cut_item(metric, value)
        element = metric.traits.element(metric, shorter)
        tray = self._tray(metric, self._cut(label), at)
        if shorter is not value:
            self._desk.note(self.name, CUT_ITEM, 1, lost=False)
        return element, tray

    def _parcel(self, metric: Metric, values: Any, weights: Any, label: Label, at: When) -> Parcel:
        errors = []
        for known in (metric, *self._former):
            try:
                place = place_of(known, label, at)
                return Parcel(self, known, place, steady(), known.traits.batch(known, values, weights))
            except InvalidValue as error:
                errors.append(error)
        if not self.forgiving:
            raise errors[0]
        place = place_of(metric, self._cut(label), at)
        batch, lost, cut = salvage(metric, values, weights)
        for cause, elements in lost.items():
            self._desk.note(self.name, cause, elements, lost=True)
        self._desk.note(self.name, CUT_ITEM, cut, lost=False)
        return Parcel(self, metric, place, steady(), batch)

    def _cut(self, label: Label) -> Label:
        shorter: Label = cut_label(label)
        if shorter is not label:
            self._desk.note(self.name, CUT_LABEL, 1, lost=False)
        return shorter

    def _check_label(self, label: Label) -> None:
        """Raises `InvalidValue` unless some definition takes it, or none is known yet."""
        if self.metric is not None:
            for former in self._former:
                with contextlib.suppress(InvalidValue):
                    place_of(former, label, None)
                    return
            place_of(self.metric, label, None)

    def _check_open(self) -> None:
        if self.forgiving:
            return
        if self.refusal:
            raise InvalidValue(f"{self.name!r} is not recorded: {self.refusal}")
        if self._desk.closed and self._desk.raises_when_closed:
            raise InvalidValue(f"the site {self._desk.name!r} is closed")

    def _refuse(self, error: Exception, elements: int) -> None:
        if not self.forgiving:
            raise error
        self._desk.note(self.name, cause_of(error), elements, lost=True, detail=error)


def _call_shape(metric: Metric) -> tuple[object, ...]:
    """Definitions that agree in this take the same calls."""
    return metric.kind, metric.by, metric.time is None


def _length(values: Any) -> int:
    return len(values) if hasattr(values, "__len__") else 1


def _listed(weights: Any) -> Any:
    return list(weights) if isinstance(weights, Iterable) else weights
