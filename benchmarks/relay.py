"""What runs in other processes, and so must be importable there."""

from collections.abc import Sequence

import xoscar

from tallywire.protocols import CoordinatorProtocol, Message, Protocol, Reading, SiteProtocol


class _OneEach(SiteProtocol):
    """Forwards every element."""

    def on_element(self, element: float, weight: int) -> Sequence[Message]:
        return [(0, element)]


class _Counting(CoordinatorProtocol):
    """Counts the messages."""

    seen = 0

    def on_message(self, site: int, message: Message) -> tuple[()]:
        self.seen += 1
        return ()

    def reading(self) -> Reading:
        return Reading(self.seen)


#: One message for each element, each handled by its own call at the coordinator.
ONE_EACH = Protocol("one each", _OneEach, _Counting)


class XoscarCounter(xoscar.Actor):
    """The peer's counterpart, which takes messages singly or in batches."""

    seen = 0

    @xoscar.extensible
    def add(self, value: float) -> None:
        self.seen += 1

    @add.batch
    def add(self, args_list: list[object], kwargs_list: list[object]) -> list[None]:
        self.seen += len(args_list)
        return [None] * len(args_list)

    def total(self) -> int:
        return self.seen
