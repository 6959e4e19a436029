"""How recorders call a site's actor, from whatever thread they are on."""

import asyncio
import contextlib
from collections.abc import Callable
from time import monotonic

from ... import limits
from ...core.site.intake import Intake
from ...core.site.recording.desk import Collector
from ...core.site.recording.trays import Round
from ..actor import ActorRef
from .actor import Crowded, Due


class Alarm(Collector):
    """For a site on the application's own event loop.

    That loop may be busy with the very code that records, so a caller that crowds a round empties it too.
    """

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._loop: asyncio.AbstractEventLoop | None = None  # until the actor has started
        self._actor: ActorRef
        self._unrelieved: float | None = None  # since when a crowded round has waited

    def start(self, actor: ActorRef) -> None:
        self._actor = actor
        self._loop = asyncio.get_running_loop()
        for round_ in self._intake.desk.rounds:
            if round_.armed or round_.queue:
                round_.armed = True
                self.wake(round_)

    def wake(self, round_: Round) -> None:
        if self._loop is None:
            return
        if round_.linger:
            self._soon(self._loop.call_later, round_.linger, self._tell, Due(round_))
        else:
            self._soon(self._tell, Due(round_))

    def relieve(self, round_: Round) -> bool:
        intake = self._intake
        if intake.lock.if_free(lambda: intake.make_room(round_), self._patience(round_)):
            self._unrelieved = None
            return True
        if self._unrelieved is None:
            self._unrelieved = monotonic()
        return not self._stuck

    def relieved(self) -> None:
        """The actor has swept its mailbox."""

    @property
    def _stuck(self) -> bool:
        since = self._unrelieved
        return since is not None and monotonic() > since + limits.STALL_SECONDS

    def _patience(self, round_: Round) -> float:
        if self._stuck:
            return 0
        return limits.STALL_SECONDS if round_.load > limits.FULL_LOAD else limits.MOMENT_SECONDS

    def _soon(self, callback: Callable[..., object], *args: object) -> None:
        """Safe in a signal handler too. Only inside a task is the loop sure not to be asleep."""
        loop = self._loop
        assert loop is not None
        with contextlib.suppress(RuntimeError):  # the loop has closed
            if self._on_loop and asyncio.current_task(loop) is not None:
                loop.call_soon(callback, *args)
            else:
                loop.call_soon_threadsafe(callback, *args)

    @property
    def _on_loop(self) -> bool:
        return self._loop is not None and asyncio._get_running_loop() is self._loop  # it is public despite its name

    def _tell(self, message: Due | Crowded) -> None:
        if self._actor.alive:
            self._actor.tell(message)
