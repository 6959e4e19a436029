"""One life of a client's site, on a thread of its own. No other thread ever touches its link."""

import asyncio
import threading
from collections import deque
from time import monotonic

import anyio

from .. import limits
from ..actors.actor import Supervisor
from ..actors.site.actor import Crowded
from ..actors.site.alarm import Alarm
from ..actors.site.driver import Address, SiteDriver
from ..actors.tasks import background
from ..core.site.intake import Intake
from ..core.site.recording.trays import Round
from ..errors import ConfigError, Refused, TallywireError
from ..transports.native import new_lock
from .thread import LoopThread


class ThreadAlarm(Alarm):
    """A caller that crowds a round asks the site's thread to empty it, and waits a moment for that.

    So an interrupt in the application never leaves the link half changed, and a signal handler may flush or close.
    """

    def __init__(self, intake: Intake) -> None:
        super().__init__(intake)
        self._asked: set[Round] = set()
        self._waiting: deque[threading.Lock] = deque()

    def relieve(self, round_: Round) -> bool:
        waits = not (self._on_loop or self._stuck)
        if waits:
            turn = new_lock()
            turn.acquire()
            self._waiting.append(turn)
        if self._unrelieved is None:
            self._unrelieved = monotonic()
        if round_ not in self._asked and self._loop is not None:
            self._asked.add(round_)
            self._soon(self._ask, round_)
        if waits:
            turn.acquire(timeout=self._patience(round_))
        return not self._stuck

    def relieved(self) -> None:
        self._unrelieved = None
        while self._waiting:
            self._waiting.popleft().release()

    def _ask(self, round_: Round) -> None:
        self._asked.discard(round_)
        self._tell(Crowded(round_))


class BackgroundSite:
    """It starts at once. Its methods wait for its thread."""

    def __init__(self, intake: Intake, address: Address, *, loud: bool) -> None:
        self.alarm = ThreadAlarm(intake)
        self.driver = SiteDriver(intake, address, alarm=self.alarm, stubborn=True)
        self.driver.loud = loud
        self.crash: TallywireError | None = None
        self.ending = new_lock()  # is taken by whoever makes it leave
        self.thread = LoopThread("tallywire")
        self._started = asyncio.Event()
        self.thread.submit(self._run())

    @property
    def error(self) -> TallywireError | None:
        return self.crash or self.driver.error

    def first_refusal(self) -> TallywireError | None:
        """Wait a moment for the coordinator, and return its answer if trying again cannot cure that."""
        return self.thread.call(self._first_refusal())

    def flush(self, patience: float) -> bool:
        try:
            return self.crash is None and self.thread.call(self._flush(patience))
        except RuntimeError:  # it has left meanwhile, or its thread is stuck, or is the caller's own
            return self.driver.all_delivered

    def leave(self, patience: float) -> bool:
        try:
            return self.crash is None and self.thread.call(self._leave(patience))
        except RuntimeError:  # its thread is stuck
            return False
        finally:
            self.thread.stop()

    async def _run(self) -> None:
        try:
            async with Supervisor() as supervisor, background() as group:
                await self.driver.start(supervisor)
                group.start_soon(self.driver.stay_connected)
                self._started.set()
                await anyio.sleep_forever()
        except TallywireError as error:
            self.crash = error
            self.driver.intake.closed = True
            threading.excepthook(threading.ExceptHookArgs((type(error), error, error.__traceback__, None)))

    async def _flush(self, patience: float) -> bool:
        await self._started.wait()
        return await self.driver.deliver(patience)

    async def _leave(self, patience: float) -> bool:
        await self._started.wait()
        return await self.driver.leave(patience, for_good=False)

    async def _first_refusal(self) -> TallywireError | None:
        driver = self.driver
        with anyio.move_on_after(limits.FIRST_ANSWER_SECONDS):
            await driver.changed.until(lambda: driver.attempts)
        if isinstance(driver.error, Refused) and driver.error.code == "name":  # perhaps its predecessor, still closing
            with anyio.move_on_after(limits.NAME_SECONDS):
                await driver.changed.until(lambda: driver.joined)
        error = driver.error
        lasting = isinstance(error, ConfigError) or (isinstance(error, Refused) and error.code != "busy")
        return error if lasting else None
