"""How far a coordinator is behind with its sites' frames, and what it asks of the sites when it is.

Most of the work is for each frame, not for each element. So sites that linger for longer cost less, and nothing is lost
but freshness.
"""

import math

from ... import limits


class Load:
    """The coordinator's backlog, in seconds."""

    def __init__(self) -> None:
        self.linger = 0.0  # that sites are asked for; 0 leaves it to them
        self._waited = 0.0
        self._changed = self._late = -math.inf  # when the linger last changed, and when frames last had to wait

    @property
    def behind(self) -> float:
        """How much older than usual the answers may be. A wait within the usual linger does not count."""
        waited = self._waited if self._waited > limits.LINGER_SECONDS else 0.0
        return waited + max(self.linger - limits.LINGER_SECONDS, 0)

    def note(self, waited: float, now: float) -> None:
        """The oldest frame that is yet to be handled has waited for so long."""
        self._waited = waited
        if waited > limits.BEHIND_SECONDS / 2:
            self._late = now
        # Sites hear of a change only with their next frame, and the backlog must have had time to show its effect.
        if waited > limits.BEHIND_SECONDS and now - self._changed > 2 * max(self.linger, limits.BEHIND_SECONDS):
            self._ask(min(2 * max(self.linger, limits.LINGER_SECONDS), limits.LONGEST_ASKED_LINGER), now)
        elif self.linger and now - max(self._late, self._changed) > limits.CALM_SECONDS + self.linger:
            self._ask(self.linger / 2 if self.linger > 2 * limits.LINGER_SECONDS else 0.0, now)

    def _ask(self, linger: float, now: float) -> None:
        self.linger, self._changed = linger, now
