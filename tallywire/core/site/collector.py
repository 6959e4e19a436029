"""From a site's buffers to its link: each batch goes to its metric, is fitted to a new definition, or is counted."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

from ... import limits
from ..._site_log import user_log
from ...protocols.batch import Batch
from ..labels import Label, is_own
from ..metrics import Metric
from ..metrics.metric import pane_at
from .buffers import BatchCall, Buffer, BufferedRecorder, Buffers, FlushQueue
from .early import EarlyElements, UncheckedCall
from .link import SiteLink
from .recorder import Place
from .registry import NO_SUCH_METRIC
from .replicated import ReplicatedMetric
from .sanitise import fitted_label
from .site_metric import SiteMetric

OTHER_LABELS = "the coordinator's metric has other labels now, so these were fitted to it"
OTHER_KIND = "the coordinator's metric is of another kind now"
UNFIT = "recorded before the first contact, and not what the coordinator's metric takes"


class _Few(NamedTuple):
    """The small buffers of one replicated metric and one pane. They are handed over together, and as plain lists."""

    ends: float  # the steady clock at the end of the pane
    when: float
    groups: list[tuple[Label, list[Any]]]


class Collector:
    """The part of a site's actor that empties the buffers into the link, and tells the recorders what names mean."""

    def __init__(self, link: SiteLink, buffers: Buffers) -> None:
        self.batches = 0  # that the link has been given
        self.expects_replies = False  # whether any went to a protocol that the coordinator may answer
        self.declared: dict[BufferedRecorder, SiteMetric] = {}
        self.early: dict[BufferedRecorder, EarlyElements] = {}
        self.lingering: dict[SiteMetric, None] = {}  # those that were given elements ahead of time
        # These three are replaced and never changed, so that they can be published.
        self.metrics: tuple[Metric, ...] = ()  # the coordinator's
        self.configured: tuple[Metric, ...] = ()  # those of them that its operator gave
        self.conflicts: tuple[tuple[str, str], ...] = ()  # a tracked metric's name, and what is wrong with it
        self._link = link
        self._buffers = buffers
        self._revision = -1  # of the link, when the recorders last followed it
        self._followed: dict[BufferedRecorder, SiteMetric | None] = {}  # as of that revision
        self._overflows: dict[tuple[SiteMetric, Label, int], tuple[Buffer, float]] = {}  # by stand-in and pane
        self._few: dict[ReplicatedMetric, _Few] = {}  # while a queue is being emptied
        self._follow()

    def collect(self, due: FlushQueue | None = None) -> None:
        """Empty a queue whose linger is over, with those of a shorter linger. None means all."""
        buffers = self._buffers
        if buffers.cursors:  # a file's cursor is committed together with its rows
            due = None
            while buffers.cursors:
                self._link.move_cursor(*buffers.cursors.popitem())
        self._declare()
        for queue in buffers.queues:
            self._empty(queue)
            if queue is due:
                break
        if due is None or due is buffers.patient:
            for site_metric in self.lingering:
                site_metric.lingering = False
            self.lingering.clear()
        self._link.report_problems()

    def make_room(self, queues: Iterable[FlushQueue]) -> None:
        """Empty queues ahead of their time. Sliding windows still speak only when their linger is over."""
        self._declare()
        for queue in queues:
            self._empty(queue, ahead_of_time=queue is self._buffers.patient)
        self._link.advance()

    def receive(self, payloads: Iterable[bytes]) -> None:
        """Give the link frames from the coordinator. They may change what names mean."""
        buffered_since = self._buffers.oldest
        try:
            for payload in payloads:
                self._link.receive(payload, buffered_since)
        finally:
            self._follow()

    def _declare(self) -> None:
        if len(self.declared) < len(self._buffers.tracked):
            for recorder in list(self._buffers.tracked.values()):
                self._site_metric(recorder)
        self._follow()

    def _site_metric(self, recorder: BufferedRecorder) -> SiteMetric | None:
        """A tracked recorder's metric is declared the first time."""
        if recorder in self.declared:
            return self.declared[recorder]
        if recorder.tracked:
            assert recorder.metric is not None
            return self.declared.setdefault(recorder, self._link.declare(recorder.metric))
        if recorder not in self._followed:
            self._followed[recorder] = self._link.site_metric(recorder.name)
        return self._followed[recorder]

    def _empty(self, queue: FlushQueue, *, ahead_of_time: bool = False) -> None:
        """What is queued meanwhile waits for the next time."""
        queue.load = 0
        for _ in range(len(queue.entries)):
            recorded, grant, when = queue.entries.popleft()
            grant.clear()  # first, so that an element which we miss finds no room, and has its buffer queued again
            if isinstance(recorded, UncheckedCall):
                self._keep_early(recorded, when)
                continue
            site_metric = self._site_metric(recorded.recorder)
            if not (
                type(recorded) is Buffer
                and type(site_metric) is ReplicatedMetric
                and self._is_few(recorded, site_metric)
            ):
                self._offer(recorded, site_metric, when)
            elif recorded.values:
                self._add_few(recorded, site_metric, when)
            if ahead_of_time and site_metric is not None:
                site_metric.lingering = True
                self.lingering[site_metric] = None
        while self._few:
            self._give_few(next(iter(self._few)))
        while self._overflows:
            (site_metric, _, _), (buffer, when) = self._overflows.popitem()
            for batch in buffer.take():
                self._give(site_metric, batch, buffer.place, when)

    def _is_few(self, buffer: Buffer, site_metric: ReplicatedMetric) -> bool:
        """Whether a buffer is small, and nothing about it is unusual."""
        is_small = len(buffer.values) <= limits.FEW_ELEMENTS and not buffer.weighted
        is_current = buffer.metric is site_metric.metric or buffer.metric == site_metric.metric
        return is_small and is_current and not site_metric.refused and buffer.offset in (None, self._link.clock.offset)

    def _add_few(self, buffer: Buffer, site_metric: ReplicatedMetric, when: float) -> None:
        few = self._few.get(site_metric)
        if few is None or few.ends != buffer.ends:
            self._give_few(site_metric)
            few = self._few[site_metric] = _Few(buffer.ends, when, [])
        few.groups.append((buffer.place.label, values := buffer.values[:]))
        del buffer.values[: len(values)]  # other threads may have gone on appending

    def _give_few(self, site_metric: SiteMetric) -> None:
        if isinstance(site_metric, ReplicatedMetric) and (few := self._few.pop(site_metric, None)) is not None:
            self.batches += 1
            self._link.offer_few(site_metric, few.groups, few.when)

    def _offer(self, recorded: Buffer | BatchCall, site_metric: SiteMetric | None, when: float) -> None:
        name, place = recorded.recorder.name, recorded.place
        if site_metric is None or site_metric.metric.traits.element is not recorded.metric.traits.element:
            cause = NO_SUCH_METRIC if site_metric is None else OTHER_KIND
            self._buffers.note(name, cause, sum(batch.total for batch in recorded.take()), lost=True)
            return
        metric = site_metric.metric
        relabelled = metric.by != recorded.metric.by
        if relabelled:
            place = Place(fitted_label(place.label, recorded.metric, metric), place.at)
        if place.at is not None and metric.time is None:
            place = Place(place.label, None)
        if isinstance(recorded, Buffer):
            if recorded.offset not in (None, self._link.clock.offset):
                recorded.close()  # its pane ends at another moment than it thought
            if not relabelled and self._joins_overflow(recorded, site_metric, place, when):
                return
        for batch in recorded.take():
            self._give(site_metric, batch, place, when)
            if relabelled:
                self._buffers.note(name, OTHER_LABELS, batch.total, lost=False)

    def _joins_overflow(self, buffer: Buffer, site_metric: SiteMetric, place: Place, when: float) -> bool:
        """A flood of new labels becomes one batch, or it would fill the metric's queue with tiny ones."""
        if not is_own(place.label):
            return False
        now = when + self._link.clock.offset
        stand_in = site_metric.stand_in(place.label, place.at, now)
        if is_own(stand_in):
            return False
        key = site_metric, stand_in, pane_at(site_metric.metric, now if place.at is None else place.at)
        if key not in self._overflows:
            self._overflows[key] = Buffer(buffer.recorder, site_metric.metric, Place(stand_in, place.at)), when
        overflow, _ = self._overflows[key]
        values, weighted = buffer.cut()
        overflow.values += values
        overflow.weighted += weighted
        return True

    def _give(self, site_metric: SiteMetric, batch: Batch, place: Place, when: float) -> None:
        self._give_few(site_metric)  # they came earlier, and a window never goes back
        self.batches += 1
        self.expects_replies = self.expects_replies or site_metric.gets_replies
        self._link.offer(site_metric, batch, place.label, place.at, when)

    def _keep_early(self, call: UncheckedCall, when: float) -> None:
        if call.recorder not in self.early:
            self.early[call.recorder] = EarlyElements()
        self.early[call.recorder].add(call, when)
        self._replay_if_known(call.recorder)

    def _replay_if_known(self, recorder: BufferedRecorder) -> None:
        """Calls that turn out to be wrong have worked so far, so their like must not begin to raise."""
        site_metric = self._site_metric(recorder)
        if site_metric is None and not self._link.met:
            return
        early = self.early.pop(recorder)
        if site_metric is None:
            recorder.forgiving = True
            self._buffers.note(recorder.name, NO_SUCH_METRIC, early.total, lost=True)
        else:
            unfit = early.replay(site_metric.metric, partial(self._give, site_metric))
            if unfit or early.dropped:
                self._link.drop(site_metric, unfit + early.dropped)
            recorder.forgiving = recorder.forgiving or bool(unfit)
            if self._buffers.count(recorder.name, UNFIT, unfit, lost=False):  # the link has counted them as dropped
                user_log.warning("not recorded, and from now on only counted", metric=recorder.name, cause=UNFIT)
        self._link.report_problems()  # a flush may be waiting for them

    def _follow(self) -> None:
        """Bring the recorders into line with the link's metrics."""
        link, buffers = self._link, self._buffers
        if link.revision == self._revision:
            return
        self._revision = link.revision
        self.metrics, self.configured = link.metrics(), link.metrics(only_configured=True)
        self.conflicts = tuple((own.metric.name, own.trouble) for own in self.declared.values() if own.trouble)
        definitions = {metric.name: metric for metric in self.metrics}
        for recorder, site_metric in self.declared.items():
            recorder.refusal = site_metric.trouble if site_metric.refused else ""
            if site_metric.refused:
                recorder.close_buffers()
            if recorder.name in buffers.followers:
                definitions[recorder.name] = site_metric.metric
        self._followed = {}
        for recorder in list(self.early):
            self._replay_if_known(recorder)
        has_left_patient = False
        for name, metric in definitions.items():
            if (recorder := buffers.follower(name)).metric != metric:
                was_patient = recorder.is_patient
                recorder.define(metric)
                has_left_patient |= was_patient and not recorder.is_patient
        if has_left_patient and not link.leaving:  # or its newer elements would overtake those that linger there
            self._empty(buffers.patient, ahead_of_time=True)
        gone = [name for name in list(buffers.followers) if name not in definitions]
        for name in gone[: max(0, len(gone) - limits.REMEMBERED_NAMES)]:
            if buffers.followers.pop(name) is buffers.recorders[name]:
                del buffers.recorders[name]
