"""Drives the halves of one stream directly, so that a hundred thousand sites can come and go in minutes."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from tallywire.core.estimates import Combined
from tallywire.core.storage import pack
from tallywire.protocols import Batch, Broadcast, Message, Setting, SiteProtocol
from tallywire.protocols.catalog import built_in
from tallywire.protocols.shapes import check_shapes
from tallywire.protocols.state import state_of


def batch_of(kind: str, elements: Any) -> Batch:
    """The batch that a recorder would make of an array."""
    if kind == "count":
        return Batch([None], np.array([len(elements)]))
    if kind == "rank":
        return Batch(elements.astype(float))
    items, weights = np.unique(elements, return_counts=True)
    return Batch(items.tolist(), weights)


class Stream:
    """A coordinator half and its sites. Every report is checked, and delivered at once.

    A site that is `released` is treated as one of wire format 1: it hears no newer kind of message.
    """

    def __init__(self, method: str, kind: str, setting: Setting, seed: int = 1, *, all_times: bool = False) -> None:
        self.kind = kind
        self.setting = setting
        self.protocol = built_in(method, kind, all_times=all_times)
        self.rng = np.random.default_rng(seed)
        self.coordinator = self.protocol.coordinator(setting, self.rng)
        self.sites: dict[int, SiteProtocol] = {}
        self.released: set[int] = set()
        self.words = 0
        self._latest: dict[int, Message] = {}

    def feed(self, site: int, batch: Batch) -> None:
        """Give a batch to a site, which joins the stream if it is new."""
        replies = []
        if site not in self.sites:
            self.sites[site] = self.protocol.site(self.setting, self.rng)
            replies = [(site, message) for message in self._latest.values()]
        self._exchange(site, self.sites[site].on_batch(batch), replies)

    def work(self, site: int, elements: Any) -> None:
        """Give a site its elements in batches that double, as a link does while it waits for an acknowledgement."""
        done = 0
        while done < len(elements):
            stop = 2 * done + 4
            self.feed(site, batch_of(self.kind, elements[done:stop]))
            done = stop

    def leave(self, site: int, *, cleanly: bool = True) -> None:
        """Take a site away for good."""
        half = self.sites.pop(site)
        if cleanly and site not in self.released:
            self._exchange(site, half.hand_over(), [])
        self.released.discard(site)
        self.coordinator.on_presence(site, False)
        self.coordinator.on_forget(site)

    def answers(self) -> Combined:
        """What the coordinator knows now."""
        return Combined([self.coordinator.reading()], 0, self.setting.eps)

    def stored_bytes(self) -> int:
        """The size of the coordinator's half in a snapshot."""
        return len(pack(state_of(self.coordinator)))

    def _exchange(self, site: int, messages: Sequence[Message], replies: list[tuple[int, Message]]) -> None:
        waiting = deque(replies + self._report(site, messages))
        while waiting:
            listener, message = waiting.popleft()
            deaf = listener in self.released and message[0] in self.coordinator.newer_kinds
            if listener in self.sites and not deaf:
                self.words += len(message) - 1 or 1
                check_shapes(self.sites[listener].shapes, [message])
                waiting += self._report(listener, self.sites[listener].on_message(message))

    def _report(self, site: int, messages: Sequence[Message]) -> list[tuple[int, Message]]:
        """Apply a site's messages, and return who is to hear what."""
        replies = []
        if messages:
            self.coordinator.check(site, messages)
        for message in messages:
            self.words += len(message) - 1 or 1
            for effect in self.coordinator.on_message(site, message):
                if isinstance(effect, Broadcast):
                    self._latest[effect.message[0]] = effect.message
                    replies += [(listener, effect.message) for listener in self.sites]
                else:
                    replies.append((effect.site, effect.message))
        return replies
