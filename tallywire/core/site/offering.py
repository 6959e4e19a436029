"""From the rounds to the link: each batch goes to its lane, is fitted to a definition that has changed, or counted."""

from functools import partial

from ..._log import user_log
from ...protocols.batch import Batch
from ..wire import Label, is_own, pane_at
from .catalog import NO_SUCH_METRIC
from .lanes import Lane, PanedLane
from .link import SiteLink
from .recorder import Place
from .recording.buffered import BufferedRecorder
from .recording.desk import Desk
from .recording.early import EarlyElements, Unchecked
from .recording.mending import fitted_label
from .recording.problems import OTHER_KIND, OTHER_LABELS, UNFIT
from .recording.trays import Parcel, Round, Tray


class Offering:
    """It serves one link."""

    def __init__(self, link: SiteLink, desk: Desk) -> None:
        self.batches = 0  # that the link has been given
        self.fed_panes = False  # whether any was for a paned lane
        self.declared: dict[BufferedRecorder, Lane] = {}
        self.early: dict[BufferedRecorder, EarlyElements] = {}
        self.lingering: dict[Lane, None] = {}  # lanes that were fed ahead of time
        self._link = link
        self._desk = desk
        self._followed: dict[BufferedRecorder, Lane | None] = {}  # as of the link's present revision
        self._overflows: dict[tuple[Lane, Label, int], Tray] = {}  # by lane, stand-in and pane

    def empty(self, round_: Round, *, ahead_of_time: bool = False) -> None:
        """What is queued meanwhile waits for the next time."""
        round_.load = 0
        for _ in range(len(round_.queue)):
            item = round_.queue.popleft()
            if isinstance(item, Unchecked):
                self._keep_early(item)
                continue
            lane = self.lane(item.recorder)
            self._offer(item, lane)
            if ahead_of_time and lane is not None:
                lane.lingering = True
                self.lingering[lane] = None
        while self._overflows:
            (lane, _, _), tray = self._overflows.popitem()
            for batch in tray.take():
                self._give(lane, batch, tray.place, tray.when)

    def stop_lingering(self) -> None:
        for lane in self.lingering:
            lane.lingering = False
        self.lingering.clear()

    def follow(self) -> None:
        """The link's metrics have changed."""
        self._followed = {}
        for recorder in list(self.early):
            self._replay_if_known(recorder)

    def lane(self, recorder: BufferedRecorder) -> Lane | None:
        """A tracked recorder's metric is declared the first time."""
        if recorder in self.declared:
            return self.declared[recorder]
        if recorder.tracked:
            assert recorder.metric is not None
            return self.declared.setdefault(recorder, self._link.declare(recorder.metric))
        if recorder not in self._followed:
            self._followed[recorder] = self._link.lane(recorder.name)
        return self._followed[recorder]

    def _offer(self, item: Tray | Parcel, lane: Lane | None) -> None:
        name, place, when = item.recorder.name, item.place, item.when
        if lane is None or lane.metric.traits.usual_type is not item.metric.traits.usual_type:
            cause = NO_SUCH_METRIC if lane is None else OTHER_KIND
            self._desk.note(name, cause, sum(batch.total for batch in item.take()), lost=True)
            return
        metric = lane.metric
        relabelled = metric.by != item.metric.by
        if relabelled:
            place = Place(fitted_label(place.label, item.metric, metric), place.at)
        if place.at is not None and metric.time is None:
            place = Place(place.label, None)
        if isinstance(item, Tray):
            if item.offset not in (None, self._link.clock.offset):
                item.close()  # its pane ends at another moment than it thought
            if isinstance(lane, PanedLane) and not relabelled and self._joins_overflow(item, lane, place):
                return
        for batch in item.take():
            self._give(lane, batch, place, when)
            if relabelled:
                self._desk.note(name, OTHER_LABELS, batch.total, lost=False)

    def _joins_overflow(self, tray: Tray, lane: PanedLane, place: Place) -> bool:
        """A flood of new labels becomes one batch, or it would fill the lane's queue with tiny ones."""
        if not is_own(place.label):
            return False
        now = tray.when + self._link.clock.offset
        stand_in = lane.stand_in(place.label, place.at, now)
        if is_own(stand_in):
            return False
        key = lane, stand_in, pane_at(lane.metric, now if place.at is None else place.at)
        if key not in self._overflows:
            self._overflows[key] = Tray(tray.recorder, lane.metric, Place(stand_in, place.at))
            self._overflows[key].when = tray.when
        tray.pour_into(self._overflows[key])
        return True

    def _give(self, lane: Lane, batch: Batch, place: Place, when: float) -> None:
        self.batches += 1
        self.fed_panes = self.fed_panes or isinstance(lane, PanedLane)
        self._link.offer(lane, batch, place.label, place.at, when)

    def _keep_early(self, call: Unchecked) -> None:
        if call.recorder not in self.early:
            self.early[call.recorder] = EarlyElements()
        self.early[call.recorder].add(call)
        self._replay_if_known(call.recorder)

    def _replay_if_known(self, recorder: BufferedRecorder) -> None:
        """Calls that turn out to be wrong have worked so far, so their like must not begin to raise."""
        lane = self.lane(recorder)
        if lane is None and not self._link.met:
            return
        early = self.early.pop(recorder)
        if lane is None:
            recorder.forgiving = True
            self._desk.note(recorder.name, NO_SUCH_METRIC, early.total, lost=True)
            return
        unfit = early.replay(lane.metric, partial(self._give, lane))
        if unfit or early.dropped:
            self._link.drop(lane, unfit + early.dropped)
        if unfit:
            recorder.forgiving = True
        if self._desk.count(recorder.name, UNFIT, unfit, lost=False):  # the lane has counted them as dropped
            user_log.warning("not recorded, and from now on only counted", metric=recorder.name, cause=UNFIT)
