"""Sites that come and go. docs/guarantees.md, "More sites than planned", has the proofs.

The paper has k sites for ever, and each may use a step that fits the lower bound n̄ on all elements.
With more sites, each must earn its step by its own count, so that their variances still add up to
a constant times the plan's.
"""

import math

from ...limits import CHURN_DEPARTURES
from ..base import Setting, Stateful


def reach(setting: Setting, count: int) -> int:
    """The largest lower bound on n that a site with this count acts on. Half an even share is not held back."""
    return 2 * setting.sites * count


def usable(setting: Setting, count: int, bound: int, crowded: bool) -> int:
    """The lower bound on n that a site acts on, given its own count and the coordinator's bound.

    The proofs need only that its square is at most `reach` · n. So in a crowded stream a small site takes half
    the geometric mean of the two, which spares a newcomer nearly all of the opening phase.
    """
    limit = reach(setting, count)
    if crowded:
        limit = max(limit, math.isqrt(limit * bound) // 2)
    return min(max(bound, count), limit)


class Turnover(Stateful):
    """How many sites have joined and left one stream."""

    stored = ("present", "departed", "crowded")
    present: set[int]  # kept only until the stream is crowded
    departed: int
    crowded: bool  # more sites have joined than were planned

    def __init__(self, setting: Setting) -> None:
        self._planned = setting.sites
        self.present = set()
        self.departed = 0
        self.crowded = False

    @property
    def churning(self) -> bool:
        """Whether so many sites have left that what they reported must be folded."""
        return self.departed >= CHURN_DEPARTURES

    def crowds(self, site: int) -> bool:
        """Note that a site has spoken. Return whether that makes the stream crowded, which happens once."""
        if self.crowded or site in self.present:
            return False
        self.present.add(site)
        if len(self.present) + self.departed > self._planned:
            self.crowded = True
            self.present = set()
        return self.crowded

    def leave(self, site: int) -> None:
        """Note that a site will never return."""
        self.present.discard(site)
        self.departed += 1
