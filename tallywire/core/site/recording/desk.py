"""What all recorders of a site share: the rounds that they queue for, and the way to call the collector."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .... import limits
from ...._log import user_log
from ....errors import InvalidValue
from ....limits import LINGER_SECONDS
from ...clock import SiteClock
from ...metrics import Metric, replicated_protocol_of
from .problems import CLOSED, STALLED, Problems
from .trays import Observation, Parcel, Round, Tray

if TYPE_CHECKING:
    from .early import Unchecked


class Collector:
    """Whoever empties the rounds. Its methods are called from any thread, and this one does nothing."""

    def check_process(self) -> None:
        """Something is about to be queued. This is the moment to notice a fork that nobody announced."""

    def wake(self, round_: Round) -> None:
        """Come after the round's linger."""

    def relieve(self, round_: Round) -> bool:
        """Come now, since the round is crowded. False if the collector is stuck."""
        return False


class Desk:
    """`prompt` is the linger of metrics without a sliding window. `linger`, if given, is that of all."""

    def __init__(self, name: str, clock: SiteClock, *, prompt: float, linger: float | None, strict: bool) -> None:
        self.name = name
        self.clock = clock
        self.strict = strict
        self.collector = Collector()
        self.problems = Problems()
        self.prompt = Round(prompt if linger is None else linger)
        self.patient = Round(LINGER_SECONDS) if linger is None else self.prompt
        self.closed = False
        self.raises_when_closed = True
        self.punctual = False  # whether the collector comes on time, whatever the application does
        self.may_fork_unseen = False
        self.captured: defaultdict[str, list[Observation]] | None = None

    @property
    def rounds(self) -> Iterable[Round]:
        """The shortest linger first."""
        return (self.prompt,) if self.patient is self.prompt else (self.prompt, self.patient)

    @property
    def keeps_trays(self) -> bool:
        """Otherwise each element gets a tray of its own, and so comes to `post`."""
        return self.captured is None and not self.may_fork_unseen

    def round_for(self, metric: Metric) -> Round:
        return self.patient if metric.over or replicated_protocol_of(metric) else self.prompt

    def post(self, round_: Round, item: "Tray | Parcel | Unchecked", load: int) -> None:
        """Queue something for the collector."""
        if self.may_fork_unseen or not round_.armed:  # it costs a system call
            self.collector.check_process()
        if (captured := self.captured) is not None:
            captured[item.recorder.name] += item.observations()
        elif self.closed:
            self._drop(item, CLOSED)
        elif round_.load > limits.FULL_LOAD and not self.collector.relieve(round_):
            self._drop(item, STALLED)
        else:
            round_.queue.append(item)
            self.arm(round_)
            round_.load += load + limits.BATCH_LOAD
            if round_.load > limits.CROWDED_LOAD:
                self.collector.relieve(round_)

    def weigh(self, round_: Round, tray: Tray, load: int) -> None:
        """A tray that is queued already may take this much more."""
        if round_.load > limits.FULL_LOAD and not self.collector.relieve(round_):
            self._drop(tray, STALLED)
            return
        round_.load += load
        if round_.load > limits.CROWDED_LOAD:
            self.collector.relieve(round_)

    def arm(self, round_: Round) -> None:
        if not round_.armed:
            round_.armed = True
            self.collector.wake(round_)

    def note(self, name: str, cause: str, times: int, *, lost: bool, detail: Exception | None = None) -> None:
        """Count a problem, and log the first of its name and cause."""
        if self.count(name, cause, times, lost=lost):
            reason = str(detail) if isinstance(detail, InvalidValue) else cause
            outcome = "not recorded" if lost else "recorded with a change"
            user_log.warning(f"{outcome}, and from now on only counted", metric=name, cause=reason)

    def count(self, name: str, cause: str, times: int, *, lost: bool) -> bool:
        """The same without the log. Return whether it is the first."""
        if not times:
            return False
        self.collector.check_process()
        first = self.problems.add(name, cause, times, lost=lost)
        if not self.closed and self.captured is None:
            self.arm(self.patient)
        return first

    def _drop(self, item: "Tray | Parcel | Unchecked", cause: str) -> None:
        self.note(item.recorder.name, cause, sum(entry.weight for entry in item.observations()), lost=True)
