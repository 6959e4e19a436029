"""A site's actor. It takes frames from the connection and elements from the recorders, and moves the link on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.site.intake import Intake
from ...core.site.recording.trays import Round
from ...errors import ConfigError, LinkError, StateError, TallywireError
from ..actor import Actor


class Frames(NamedTuple):
    """From the coordinator. The answer is the error that ends the connection, or None."""

    payloads: Sequence[bytes]


class Due(NamedTuple):
    """A round has lingered for long enough."""

    round: Round


class Hurry(NamedTuple):
    """Collect everything, however short its linger was."""


class Crowded(NamedTuple):
    """A round holds so much that it cannot wait until it is due."""

    round: Round


class SiteActor(Actor):
    """`settle` is called after each sweep of the mailbox."""

    def __init__(self, intake: Intake, settle: Callable[[], None]) -> None:
        self._intake = intake
        self._settle = settle

    def receive(self, message: Frames | Due | Hurry | Crowded) -> TallywireError | None:
        intake = self._intake
        with intake.lock:
            if isinstance(message, Due):
                message.round.armed = False
                intake.collect(message.round)
            elif isinstance(message, Hurry):
                intake.collect()
            elif isinstance(message, Crowded):
                intake.make_room(message.round)
            else:
                try:
                    intake.receive(message.payloads)
                except (LinkError, ConfigError, StateError) as error:
                    return error
        return None

    async def on_idle(self) -> None:
        self._settle()
