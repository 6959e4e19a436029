"""Replicated protocols: the site holds its whole window, and so can always send it afresh.

One stream covers all panes of one label at one site. The coordinator keeps a `Replica` of
it, and never speaks. Messages are bytes. They arrive once and in order while a connection
lasts, and the first message of a stream on any connection is a `resync`. So nothing is
acknowledged, resent or queued during an outage, as the messages of a `Protocol` are.

Panes are numbered, and `pane` is always the site's newest: it never falls. The window is the
last `panes` of them. Without a window, `panes` is 1 and `pane` is always 0. The two ends may
differ in their numbering by a constant, so a message names panes only by their age.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .base import CoordinatorProtocol, Effects, Message, Protocol, Setting, SiteProtocol, Stateful
from .batch import Batch
from .reading import Reading
from .state import restore, state_of


class ReplicatedSetting(NamedTuple):
    """The options of a metric that both ends act on."""

    eps: float
    delta: float
    panes: int
    tail: float
    precision: float


class Totals(NamedTuple):
    """A number of elements, and for a rank the sum of their values."""

    elements: float = 0
    sum: float = 0.0


class ReplicatedSite(Stateful, ABC):
    """The half of a replicated protocol that runs where elements arrive.

    Only what it has seen is stored, not what it has sent.
    """

    @abstractmethod
    def add(self, batch: Batch, pane: int) -> None:
        """Take elements. During an outage this is all that is called, so it must let old panes go."""

    @abstractmethod
    def report(self, pane: int) -> bytes:
        """After one or more `add`s: what the replica needs to stay true, which is often nothing."""

    def report_early(self, pane: int) -> bytes:
        """After an empty `report`, when a frame leaves anyway: what would soon be due, which saves a frame then."""
        return b""

    @abstractmethod
    def resync(self, pane: int) -> bytes:
        """A message that replaces whatever the replica holds. It is never empty."""

    @abstractmethod
    def hand_over(self, pane: int) -> bytes:
        """All that is held back, because the site is leaving. A later `add` is followed by a `resync`."""


class Replica(Stateful, ABC):
    """The coordinator's copy of one stream, as of the site's last message."""

    @abstractmethod
    def updated(self, message: bytes, pane: int) -> tuple[Self, Totals]:
        """The replica after a message, and what has newly arrived. This one stays as it is.

        The totals of all messages add up to what the site had seen at its last report, give or
        take what expired during an outage. Raises `ValueError` for a message that no site could send.
        """

    @abstractmethod
    def folded(self, other: Self) -> Self:
        """One replica, of bounded size, for two that will get no more messages."""

    @classmethod
    @abstractmethod
    def reading(cls, replicas: Sequence[Self], first: int) -> Reading:
        """What is known of these streams together, from the pane `first` on. There is at least one."""


@dataclass(frozen=True)
class ReplicatedProtocol:
    """A named pair of a `ReplicatedSite` and a `Replica`."""

    name: str
    site: Callable[[ReplicatedSetting], ReplicatedSite]
    replica: Callable[[ReplicatedSetting], Replica]


# A replicated protocol as an acknowledged one. `window=` runs a protocol for each pane, so here there is only pane 0.

REPORT = 0  # (REPORT, the replicated protocol's message)


def as_acknowledged(replicated: ReplicatedProtocol, setting: ReplicatedSetting) -> Protocol:
    """A `Protocol` for one pane. Its halves take eps and delta from `setting`, and plan for no number of sites."""
    one_pane = setting._replace(panes=1)
    return Protocol(
        replicated.name,
        lambda given, rng: OnePaneSite(given, rng, replicated.site(one_pane)),
        lambda given, rng: OnePaneCoordinator(given, rng, replicated, one_pane),
    )


class OnePaneSite(SiteProtocol):
    """A replicated site in the role of a `SiteProtocol`.

    It resyncs when it starts, and after a restart, since its copy of the replica is not stored.
    """

    stored = ("inner",)
    shapes: ClassVar = {}

    def __init__(self, setting: Setting, rng: np.random.Generator, inner: ReplicatedSite) -> None:
        super().__init__(setting, rng)
        self.inner = inner
        self._told = False

    def on_element(self, element: Any, weight: int) -> Sequence[Message]:
        return self.on_batch(Batch.of(element, weight))

    def on_batch(self, batch: Batch) -> Sequence[Message]:
        self.inner.add(batch, 0)
        message = self.inner.report(0) if self._told else self.inner.resync(0)
        self._told = True
        return ((REPORT, message),) if message else ()

    def hand_over(self) -> Sequence[Message]:
        messages = [] if self._told else [self.inner.resync(0)]
        messages.append(self.inner.hand_over(0))
        self._told = False
        return [(REPORT, message) for message in messages if message]


class OnePaneCoordinator(CoordinatorProtocol):
    """A `CoordinatorProtocol` made of a replica for each site that may yet speak, and one for all that have left."""

    stored = ("states", "departed")

    def __init__(
        self, setting: Setting, rng: np.random.Generator, replicated: ReplicatedProtocol, own: ReplicatedSetting
    ) -> None:
        super().__init__(setting, rng)
        self._replicated = replicated
        self._own = own
        self._replicas: dict[int, Replica] = {}
        self.departed = replicated.replica(own)

    @property
    def states(self) -> dict[int, dict[str, Any]]:
        return {site: state_of(replica) for site, replica in self._replicas.items()}

    @states.setter
    def states(self, states: dict[int, dict[str, Any]]) -> None:
        for site, state in states.items():
            self._replicas[site] = self._replicated.replica(self._own)
            restore(self._replicas[site], state)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        replica = self._replica(site)
        for message in messages:
            if len(message) != 2 or message[0] != REPORT or type(message[1]) is not bytes:
                raise ValueError(f"a message of {self._replicated.name} must be the kind {REPORT} and some bytes")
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
        return self._replicas.get(site) or self._replicated.replica(self._own)
