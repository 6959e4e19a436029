"""A sliding protocol as an ordinary one. `window=` runs a protocol for each pane, so here there is only pane 0."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Protocol, Setting, SiteProtocol
from .batch import Batch
from .reading import Reading
from .sliding import Replica, SlidingProtocol, SlidingSetting, SlidingSite
from .state import restore, state_of

REPORT = 0  # (REPORT, the sliding protocol's message)


def paned(sliding: SlidingProtocol, setting: SlidingSetting) -> Protocol:
    """The halves take eps and delta from `setting`, and need no planned number of sites."""
    one_pane = setting._replace(panes=1)
    return Protocol(
        sliding.name,
        lambda given, rng: PanedSite(given, rng, sliding.site(one_pane)),
        lambda given, rng: PanedCoordinator(given, rng, sliding, one_pane),
    )


class PanedSite(SiteProtocol):
    """Retells when it starts, and after a restart, since its copy of the belief is not stored."""

    stored = ("inner",)
    shapes: ClassVar = {}

    def __init__(self, setting: Setting, rng: np.random.Generator, inner: SlidingSite) -> None:
        super().__init__(setting, rng)
        self.inner = inner
        self._told = False

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        self.inner.add(batch, 0)
        message = self.inner.report(0) if self._told else self.inner.retell(0)
        self._told = True
        return ((REPORT, message),) if message else ()

    def hand_over(self) -> Sequence[Message]:
        messages = [] if self._told else [self.inner.retell(0)]
        messages.append(self.inner.hand_over(0))
        self._told = False
        return [(REPORT, message) for message in messages if message]


class PanedCoordinator(CoordinatorProtocol):
    """A replica for each site that may yet speak, and one for all that have left."""

    stored = ("states", "departed")

    def __init__(
        self, setting: Setting, rng: np.random.Generator, sliding: SlidingProtocol, own: SlidingSetting
    ) -> None:
        super().__init__(setting, rng)
        self._sliding = sliding
        self._own = own
        self._replicas: dict[int, Replica] = {}
        self.departed = sliding.replica(own)

    @property
    def states(self) -> dict[int, dict[str, Any]]:
        return {site: state_of(replica) for site, replica in self._replicas.items()}

    @states.setter
    def states(self, states: dict[int, dict[str, Any]]) -> None:
        for site, state in states.items():
            self._replicas[site] = self._sliding.replica(self._own)
            restore(self._replicas[site], state)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        replica = self._replica(site)
        for message in messages:
            if len(message) != 2 or message[0] != REPORT or type(message[1]) is not bytes:
                raise ValueError(f"a message of {self._sliding.name} must be the kind {REPORT} and some bytes")
            replica, _ = replica.updated(message[1], 0)

    def on_message(self, site: int, message: Message) -> Effects:
        self._replicas[site], _ = self._replica(site).updated(message[1], 0)
        return ()

    def on_forget(self, site: int) -> None:
        if site in self._replicas:
            self.departed = self.departed.folded(self._replicas.pop(site))

    def reading(self) -> Reading:
        return self.departed.reading([self.departed, *self._replicas.values()], 0)

    def _replica(self, site: int) -> Replica:
        return self._replicas.get(site) or self._sliding.replica(self._own)
