"""`Client`: a site for ordinary threaded code."""

import atexit
import concurrent.futures
import contextlib
import multiprocessing.util
import os
import threading
from collections.abc import Iterable
from typing import Self

import anyio

from .._log import log
from .._seeds import generator
from ..actors.site.actor import SiteDriver
from ..actors.site.connect import Recording, address_of, site_name, undelivered
from ..actors.supervisor import Supervisor
from ..actors.tasks import background
from ..errors import ConfigError, Refused, TallywireError
from ..protocols.base import Protocol
from ..site.intake import Intake
from ..site.link import SiteLink
from ..transports.base import TLS
from .thread import LoopThread

_LINGER = 0.02  # seconds in which a batch gathers; it bounds the thread's wake-ups to fifty a second
_FIRST_ANSWER_SECONDS = 0.25
_NAME_SECONDS = 1.0
_PATIENCE = 3.0

_live: set["Client"] = set()


class Client(Recording):
    """Record from any thread. Recording never waits for the network, and never raises because of it.

    The constructor waits a quarter of a second at most for a coordinator's answer, and raises
    if that is a refusal. Later trouble is retried for ever, and shows in `error`. What is
    recorded is delivered on `close`, or when the process exits. A forked child becomes a site
    of its own, named `name/pid`. The arguments are those of `connect`.
    """

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        token: str | None = None,
        tls: TLS | None = None,
        protocols: Iterable[Protocol] = (),
    ) -> None:
        self._address = address_of(url, token, tls)
        self._root, self._protocols = site_name(name), tuple(protocols)
        self._intake = Intake(SiteLink(self._root, generator(None), self._protocols), forgiving=True)
        self._thread: LoopThread | None = None
        self._driver: SiteDriver
        self._crash: TallywireError | None = None
        self._guard = threading.RLock()  # of starting and closing
        _live.add(self)
        if (error := self._start().call(self._first_answer())) is not None:
            self.close(timeout=0)
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def error(self) -> TallywireError | None:
        """Why the site is not connected, if it knows."""
        return self._crash or (self._driver.error if self._thread else None)

    def flush(self, timeout: float = _PATIENCE) -> bool:
        """Wait until all that there is to send is acknowledged. False if nothing was for `timeout` seconds."""
        thread = self._thread
        with contextlib.suppress(RuntimeError, concurrent.futures.CancelledError):  # closed meanwhile
            if thread is not None and not self._intake.closed:
                return thread.call(self._driver.deliver(timeout))
        return self._intake.delivered

    def close(self, timeout: float = _PATIENCE) -> bool:
        """Flush and leave. Return whether all was delivered. Elements recorded afterwards are dropped."""
        with self._guard:
            _live.discard(self)
            thread, self._thread = self._thread, None
            if thread is not None:
                try:
                    if self._crash or not thread.call(self._driver.leave(timeout)):
                        log.error(str(undelivered(self._driver)), site=self.name)
                finally:
                    thread.stop()
            self._intake.closed = True
            return self._intake.delivered

    def _start(self) -> LoopThread:
        self._thread = thread = LoopThread("tallywire")
        started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._running = thread.submit(self._run(started))
        started.result()
        return thread

    async def _run(self, started: "concurrent.futures.Future[None]") -> None:
        self._driver = SiteDriver(self._intake, self._address, linger=_LINGER, stubborn=True)
        try:
            async with Supervisor() as supervisor, background() as group:
                await self._driver.start(supervisor)
                group.start_soon(self._driver.stay_connected)
                started.set_result(None)
                await anyio.sleep_forever()
        except TallywireError as error:
            self._crash, self._intake.closed = error, True
            threading.excepthook(threading.ExceptHookArgs((type(error), error, error.__traceback__, None)))

    async def _first_answer(self) -> TallywireError | None:
        driver = self._driver
        with anyio.move_on_after(_FIRST_ANSWER_SECONDS):
            await driver.changed.until(lambda: driver.attempts)
        if isinstance(driver.error, Refused) and driver.error.code == "name":  # perhaps its predecessor, still closing
            with anyio.move_on_after(_NAME_SECONDS):
                await driver.changed.until(lambda: driver.joined)
        error = driver.error
        return (
            error if isinstance(error, ConfigError) or (isinstance(error, Refused) and error.code != "busy") else None
        )

    def _after_fork(self) -> None:
        """The child connects only once it records, so a fork that merely runs a program costs nothing."""
        if self._thread is not None:
            self._thread.abandon(self._driver, self._running, self._intake.link)
        self._thread, self._guard = None, threading.RLock()
        self._intake.restart(SiteLink(f"{self._root}/{os.getpid()}", generator(None), self._protocols))
        self._intake.wake = self._start_in_child

    def _start_in_child(self) -> None:
        with self._guard:
            if self._thread is None and not self._intake.closed:
                self._start()
                multiprocessing.util.Finalize(None, self.close, exitpriority=0)  # its children skip atexit
        if self._thread is not None:
            self._intake.wake()


def _close_all() -> None:
    for client in list(_live):
        client.close()


def _restart_all() -> None:
    for client in list(_live):
        client._after_fork()


atexit.register(_close_all)
os.register_at_fork(after_in_child=_restart_all)
