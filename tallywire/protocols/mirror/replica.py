"""The coordinator's half, as far as it is the same for every kind of metric: messages, totals and folding."""

from abc import abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from ..reading import Reading
from ..replicated import Replica, ReplicatedSetting, Totals
from .belief import Belief, Kind
from .bits import Reader

BeliefT = TypeVar("BeliefT", bound=Belief)


class Digest(Protocol):
    """What is known of one run of several departed streams, as plain data. Each kind adds its own fields."""

    @property
    def elements(self) -> int: ...

    @property
    def radius(self) -> int: ...


DigestT = TypeVar("DigestT", bound=Digest)

_KINDS = tuple(Kind)


class Scope(NamedTuple, Generic[BeliefT, DigestT]):
    """What some replicas hold from one pane on."""

    setting: ReplicatedSetting
    runs: list[tuple[BeliefT, int]]  # beliefs, each with the oldest row that counts
    digests: list[DigestT]
    unseen: int  # elements that may belong here, in panes that their site has let go


class MirrorReplica(Replica, Generic[BeliefT, DigestT]):
    """A belief and the number of its open pane; or, once folded, a digest for each run."""

    stored: ClassVar[tuple[str, ...]] = ("pane", "belief", "digests", "let_go")
    pane: int | None

    def __init__(self, setting: ReplicatedSetting) -> None:
        self.setting = setting
        self.pane = None  # None until the first message
        self.belief = self._new_belief()
        self.digests: dict[int, DigestT] | None = None  # by the first pane of the run
        self.let_go = 0  # elements in panes that are older than any that is kept

    def updated(self, message: bytes, pane: int) -> tuple[Self, Totals]:
        reader = Reader(message)
        number = reader.number()
        if number >= len(_KINDS):
            raise ValueError(f"there is no report of kind {number}")
        kind = _KINDS[number]
        if self.digests is not None:
            raise ValueError("a report came for a stream that has ended")
        if kind != Kind.RETELL and (self.pane is None or self.belief.final):
            raise ValueError("the first report of a stream must retell it")
        belief = self._new_belief() if kind == Kind.RETELL else self.belief.copy()
        belief.read(kind, reader)
        reader.finish()
        after = object.__new__(type(self))
        after.__dict__.update(self.__dict__)
        after.pane = pane
        after.belief = belief
        after.let_go = belief.lifetime - sum(belief.counts)
        if self.pane is None or belief.lifetime < self.belief.lifetime:
            # The stream is new to us. An earlier replica may have counted all that lies before its window.
            rows = bisect_left(belief.ages, self.setting.panes)
            return after, Totals(sum(belief.counts[:rows]), after._first_sum(rows))
        return after, Totals(belief.lifetime - self.belief.lifetime, after._further_sum())

    def folded(self, other: Self) -> Self:
        parts = [part for part in (self, other) if part.pane is not None]
        result = type(self)(self.setting)
        result.digests = {}
        firsts = sorted({first for part in parts for first in part._firsts()})
        if firsts:
            result.pane = firsts[-1]
            oldest = result.pane - self.setting.panes
            result.digests = {first: self._digest(self._scope(parts, first)) for first in firsts if first >= oldest}
            result.let_go = sum(part.let_go + part._most_before(oldest) for part in parts)
        return result

    @classmethod
    def reading(cls, replicas: Sequence[Self], first: int) -> Reading:
        return cls._reading(cls._scope(replicas, first))

    @classmethod
    def _scope(cls, replicas: Sequence[Self], first: int) -> Scope[BeliefT, DigestT]:
        setting = replicas[0].setting
        runs = []
        digests = []
        unseen = 0
        for replica in replicas:
            if replica.pane is None or replica.pane < first:
                continue  # a site speaks on its first element of each pane, so it holds back nothing that is newer
            age = replica.pane - first
            if replica.digests is None:
                runs.append((replica.belief, bisect_right(replica.belief.ages, age) - 1))
            else:
                digests.append(replica.digests[min(start for start in replica.digests if start >= first)])
            if age > setting.panes:
                unseen += replica.let_go
        return Scope(setting, runs, digests, unseen)

    def _firsts(self) -> list[int]:
        assert self.pane is not None
        return [self.pane - age for age in self.belief.ages] if self.digests is None else list(self.digests)

    def _most_before(self, pane: int) -> int:
        """A bound on the elements that are kept for earlier panes than this."""
        oldest = min(self._firsts())
        if oldest >= pane:
            return 0
        count, radius = counted(self._scope([self], oldest))
        later, later_radius = counted(self._scope([self], pane))
        return count + radius - (later - later_radius)

    def _first_sum(self, rows: int) -> float:
        """Start to count the sum of the values, with these newest rows."""
        return 0.0

    def _further_sum(self) -> float:
        """Count what the sum of the values has gained."""
        return 0.0

    @abstractmethod
    def _new_belief(self) -> BeliefT: ...

    @classmethod
    @abstractmethod
    def _digest(cls, scope: Scope[BeliefT, DigestT]) -> DigestT: ...

    @classmethod
    @abstractmethod
    def _reading(cls, scope: Scope[BeliefT, DigestT]) -> Reading: ...


def counted(scope: Scope[Any, Any]) -> tuple[int, int]:
    """The number of elements that a scope is believed to have, and how far off that may be."""
    count = radius = 0
    for belief, row in scope.runs:
        count += sum(belief.counts[: row + 1]) + belief.lead
        radius += belief.slack
    for digest in scope.digests:
        count += digest.elements
        radius += digest.radius
    return count, radius
