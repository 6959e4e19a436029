"""`mirror` for a count: the site speaks when it has held back eps of its window, beyond what was read ahead."""

from typing import NamedTuple

from ..reading import Error, Reading
from .belief import Belief
from .replica import MirrorReplica, Scope, counted
from .site import MirrorSite


class CountSite(MirrorSite[Belief]):
    """Needs nothing beyond the counts that every kind keeps."""

    def _new_belief(self) -> Belief:
        return Belief(self.setting)


class CountDigest(NamedTuple):
    """The believed number of elements in a run, and how far off it may be."""

    elements: int
    radius: int


class CountReplica(MirrorReplica[Belief, CountDigest]):
    """The believed count of each pane."""

    digests: dict[int, CountDigest] | None

    def _new_belief(self) -> Belief:
        return Belief(self.setting)

    @classmethod
    def _digest(cls, scope: Scope[Belief, CountDigest]) -> CountDigest:
        return CountDigest(*counted(scope))

    @classmethod
    def _reading(cls, scope: Scope[Belief, CountDigest]) -> Reading:
        count, radius = counted(scope)
        return Reading(count, Error.certain(radius + scope.unseen))
