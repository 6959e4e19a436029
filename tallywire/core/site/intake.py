"""Between a site's recorders and its link: which recorder a name means, and the collection of what they hold.

`recorder` and `track` may be called from anywhere, as recorders may. All else belongs to the
collector, which holds `lock` while it uses the link.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from ... import limits
from ...errors import ConfigError
from ...limits import REMEMBERED_NAMES
from ..metrics import Metric, check_name, checked
from ..metrics.kinds import Identity, identity
from ..wire import unknown_metric
from .link import SiteLink
from .lock import LinkLock
from .offering import Offering
from .recording.buffered import BufferedRecorder
from .recording.desk import Desk
from .recording.problems import Problems
from .recording.trays import Round

_T = TypeVar("_T")


class Intake:
    """The arguments are those of `Desk`."""

    def __init__(self, link: SiteLink, *, prompt: float = 0, linger: float | None = None, strict: bool = False) -> None:
        self.link = link
        self.lock = LinkLock()
        self.desk = Desk(link.name, link.clock, prompt=prompt, linger=linger, strict=strict)
        self.recorders: dict[str, BufferedRecorder] = {}  # what `site[name]` gives
        self.tracked: dict[Identity, BufferedRecorder] = {}
        self.offering = Offering(link, self.desk)
        self.suspended = False  # while the link is leaving, and takes no more
        self._following: dict[str, BufferedRecorder] = {}  # those that were not tracked
        self._revision = -1  # of the link, when the recorders last followed it
        self._met = False  # whether they have followed a coordinator
        self._follow()

    @property
    def closed(self) -> bool:
        return self.desk.closed

    @closed.setter
    def closed(self, closed: bool) -> None:
        self.desk.closed = closed
        self.close_trays()

    def close_trays(self) -> None:
        for recorder in (*list(self._following.values()), *list(self.tracked.values())):
            recorder.close_trays()

    def recorder(self, name: str) -> BufferedRecorder:
        """Before the first contact, any name has one."""
        if self._met and name not in self.recorders:
            raise unknown_metric(name, self.names())
        check_name(name, "a metric's name")
        return self.recorders.get(name) or self._follower(name)

    def track(self, metric: Metric) -> BufferedRecorder:
        (metric,) = checked([metric])
        key = identity(metric)
        if key not in self.tracked and len(self.tracked) >= limits.DECLARATIONS:
            raise ConfigError(f"a site may declare {limits.DECLARATIONS:,} metrics, and {metric.name!r} is one more")
        fresh = BufferedRecorder(self.desk, metric.name, metric)
        recorder = self.recorders[metric.name] = self.tracked.setdefault(key, fresh)
        if recorder is fresh and not self.closed:
            self.desk.collector.check_process()
            self.desk.arm(self.desk.prompt)
        return recorder

    def names(self) -> list[str]:
        """Of the metrics that are tracked here, or that the coordinator has."""
        tracked = [recorder.name for recorder in list(self.tracked.values())]
        return list(dict.fromkeys([*tracked, *(metric.name for metric in self.metrics)]))

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return _read(lambda: tuple(self.link.metrics))

    @property
    def dropped(self) -> int:
        waiting = sum(problem.times - problem.told for problem in self.desk.problems.waiting() if problem.lost)
        return waiting + _read(lambda: self.link.dropped)

    @property
    def problems(self) -> dict[tuple[str, str], int]:
        counts = _read(lambda: Counter(self.link.problems))
        for problem in self.desk.problems.waiting():
            counts[problem.name, problem.cause] += problem.times - problem.told
        for recorder, lane in list(self.offering.declared.items()):
            if lane.trouble:
                counts.setdefault((recorder.name, lane.trouble), 0)
        return dict(counts)

    @property
    def holds_elements(self) -> bool:
        """Whether anything has been recorded or counted, and not collected yet."""
        return any(round_.queue for round_ in self.desk.rounds) or self.desk.problems.untold

    @property
    def waiting(self) -> bool:
        """Whether there is something to collect, or a window that has yet to speak of it."""
        return self.holds_elements or self._undeclared or bool(self.offering.lingering)

    @property
    def early(self) -> int:
        """Elements that wait to hear what their metric is."""
        return _read(lambda: sum(early.total for early in self.offering.early.values()))

    def undelivered(self) -> int:
        return self.early + _read(self.link.undelivered)

    def collect(self, due: Round | None = None) -> None:
        """Empty a round that is due, with those of a shorter linger. None means all."""
        if self.suspended:
            return
        if self.link.cursors:  # a file's cursor must never be committed ahead of its rows
            due = None
        self._prepare()
        for round_ in self.desk.rounds:
            self.offering.empty(round_)
            if round_ is due:
                break
        if due is None or due is self.desk.patient:
            self.offering.stop_lingering()
        self._tell_problems()

    def make_room(self, crowded: Round) -> None:
        """Empty a round ahead of its time. Sliding windows still speak only when it is due."""
        if self.suspended:
            return
        self._prepare()
        self.offering.empty(crowded, ahead_of_time=crowded.armed and crowded is self.desk.patient)
        self.link.advance()

    def receive(self, payloads: Iterable[bytes]) -> None:
        if not self.link.connected:
            self.collect()  # a welcome may correct the clock, and what is held then moves as a whole
        try:
            for payload in payloads:
                self.link.receive(payload)
        finally:
            if self.link.revision != self._revision:
                self._follow()
                self._tell_problems()  # of early elements, which a delivery may be waiting for

    def restart(self, link: SiteLink) -> None:
        """Go on as a new site, with the recorders that the application holds, and what they have queued."""
        link.inherit(self.link)
        self.link = link
        self.lock = LinkLock()
        self.suspended = False
        self.desk.name = link.name
        self.desk.clock = link.clock
        self.offering = Offering(link, self.desk)
        self._revision = -1
        self.close_trays()
        for round_ in self.desk.rounds:
            round_.armed = False

    def forget_elements(self) -> None:
        """In a forked child: what is queued is another process's to deliver."""
        self.desk.problems = Problems()
        for round_ in self.desk.rounds:
            round_.queue.clear()
            round_.load = 0

    def _follower(self, name: str) -> BufferedRecorder:
        recorder = self._following.setdefault(name, BufferedRecorder(self.desk, name))
        self.recorders.setdefault(name, recorder)
        return recorder

    @property
    def _undeclared(self) -> bool:
        return len(self.offering.declared) < len(self.tracked)

    def _prepare(self) -> None:
        if self._undeclared:
            for recorder in list(self.tracked.values()):
                self.offering.lane(recorder)
        self._follow()

    def _follow(self) -> None:
        """Bring the recorders into line with the link's metrics."""
        link = self.link
        if link.revision == self._revision:
            return
        self._revision = link.revision
        definitions = {metric.name: metric for metric in link.metrics}
        for recorder, lane in self.offering.declared.items():
            recorder.refusal = lane.trouble if lane.refused else ""
            if lane.refused:
                recorder.close_trays()
            if recorder.name in self._following:
                definitions[recorder.name] = lane.metric
        self.offering.follow()
        for name, metric in definitions.items():
            recorder = self._following.get(name) or self._follower(name)
            if recorder.metric != metric:
                recorder.define(metric)
        self._met = link.met
        gone = [name for name in list(self._following) if name not in definitions]
        for name in gone[: max(0, len(gone) - REMEMBERED_NAMES)]:
            if self._following.pop(name) is self.recorders[name]:
                del self.recorders[name]

    def _tell_problems(self) -> None:
        if self.desk.problems.untold:
            for problem, times in self.desk.problems.take():
                (self.link.give_up if problem.lost else self.link.reject)(problem.name, problem.cause, times)


def _read(read: Callable[[], _T]) -> _T:
    """Look at the collector's tables from another thread, without a lock that a signal handler could find taken."""
    while True:
        try:
            return read()
        except RuntimeError as error:
            if "during iteration" not in str(error):
                raise
