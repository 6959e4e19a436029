"""The lives of a client's site: its start, forks, and the ways in which a process ends."""

import atexit
import contextlib
import itertools
import os

from .._log import aloud
from .._seeds import generator
from ..actors.site.connect import site_name, undelivered
from ..actors.site.driver import Address
from ..errors import TallywireError
from ..protocols.base import Protocol
from ..site.intake import Intake
from ..site.link import SiteLink
from ..site.recording.desk import Collector
from ..site.recording.trays import Round
from ..transports.native import new_lock
from ..transports.sockets import close_inherited
from . import hosts, limits
from .background import BackgroundSite

_live: set["Keeper"] = set()
_process = os.getpid()  # in which the keepers last knew that they were


class Keeper(Collector):
    """Keeps a client's site running in whichever process records. After a fork or a rest, it starts on demand."""

    def __init__(self, intake: Intake, address: Address, protocols: tuple[Protocol, ...]) -> None:
        _notice_fork()
        self.intake = intake
        self.address = address
        self.site: BackgroundSite | None = None
        self.crash: TallywireError | None = None
        self._root = intake.link.name
        self._protocols = protocols
        self._changing = new_lock()  # is taken from the start of a site until it has left
        self._loud = False
        self._delivered = True  # by the last site that left
        intake.desk.collector = self
        intake.desk.raises_when_closed = False
        self._adapt_to_host()
        _live.add(self)

    def check_process(self) -> None:
        _notice_fork()
        if self.intake.desk.may_fork_unseen:
            self._adapt_to_host()

    def wake(self, round_: Round) -> None:
        hosts.at_uvicorn_shutdown(_rest_all)
        if (site := self.site or self.start()) is not None:
            site.alarm.wake(round_)

    def relieve(self, round_: Round) -> bool:
        site = self.site
        if site is not None and site.parked:
            self.flush(timeout=0)
        return site is None or site.parked or site.alarm.relieve(round_)

    def start(self) -> BackgroundSite | None:
        """It never waits. Whoever is starting or leaving at the same time will see what has been queued."""
        if not self.intake.closed and self._changing.acquire(blocking=False):
            hosts.at_uvicorn_shutdown(_rest_all)
            try:
                self.site = site = BackgroundSite(self.intake, self.address, parked=self.intake.desk.may_fork_unseen)
            except (RuntimeError, OSError) as error:  # no thread or descriptor is to be had, or Python is exiting
                aloud.error("the client's thread cannot start, so nothing is recorded", cause=str(error))
                self.intake.closed = True
                return None
            site.driver.loud = self._loud
            for round_ in self.intake.desk.rounds:
                if round_.armed:
                    site.alarm.wake(round_)
        return self.site

    def speak_up(self) -> None:
        """From now on nobody is there to be raised a refusal, so it is logged where people see it."""
        self._loud = True
        if self.site is not None:
            self.site.driver.speak_up()

    def flush(self, timeout: float) -> bool:
        self.check_process()
        site = self.site or (self.start() if self.intake.holds_elements else None)
        with contextlib.suppress(RuntimeError):  # it has been closed meanwhile, or this is its own thread
            if site is not None:
                return site.flush(timeout)
        return site is None and self._delivered

    def close(self, timeout: float) -> bool:
        self.check_process()
        if self.site is not None and self.site.thread.is_current:
            return False  # a finalizer or a log handler cannot wait for its own thread, so the exit will do it
        if self.intake.holds_elements:
            self.start()
        self.intake.closed = True
        self._leave(timeout)
        _live.discard(self)
        return self._delivered

    def rest(self) -> None:
        """Leave, since the process is probably about to be killed. If it records again, it is a new site."""
        name = self.intake.link.name
        if self._leave(limits.PATIENCE_SECONDS) and not self.intake.closed:
            self.intake.restart(self._link(name), forked=False)
            self._changing.release()
            if self.intake.holds_elements:
                self.start()

    def after_fork(self) -> None:
        """The child connects only once it records, so a fork that merely runs a program costs nothing."""
        if self.site is not None:
            self.site.thread.abandon(self.site, self.intake.link)
        self.site = None
        self._changing = new_lock()
        self.intake.restart(self._link(f"{self._root}/{os.getpid()}"), forked=True)

    def _leave(self, timeout: float) -> bool:
        """Return whether there was a site, and it was this call that ended it."""
        site = self.site
        if site is None or not site.ending.acquire(blocking=False):
            if site is not None:  # a second caller, or a signal handler in the middle of the first
                self._delivered = self.flush(timeout) or (site.driver.finished and site.driver.all_delivered)
            return False
        self._delivered = site.leave(timeout)
        self.crash = site.crash
        self.site = None
        if not self._delivered and self._loud:
            aloud.error(str(undelivered(site.driver)), site=self.intake.link.name)
        return True

    def _link(self, name: str) -> SiteLink:
        return SiteLink(name, generator(None), self._protocols)

    def _adapt_to_host(self) -> None:
        desk = self.intake.desk
        desk.may_fork_unseen = hosts.will_fork_unseen()
        if not desk.may_fork_unseen:
            desk.punctual = hosts.runs_threads()
            if self.site is not None:
                self.site.unpark()


def unused_name(address: Address) -> str:
    """A process may have several clients of one coordinator, such as its own and its middleware's."""
    _notice_fork()
    taken = {keeper.intake.link.name for keeper in list(_live) if keeper.address.url == address.url}
    first = site_name(None)
    names = itertools.chain([first], (f"{first}-{number}" for number in itertools.count(2)))
    return next(name for name in names if name not in taken)


def _notice_fork() -> None:
    global _process
    if _process != os.getpid():
        close_inherited()
        _after_fork()


def _after_fork() -> None:
    global _process
    _process = os.getpid()
    for keeper in list(_live):
        keeper.after_fork()


def _close_all() -> None:
    for keeper in list(_live):
        keeper.close(limits.PATIENCE_SECONDS)


def _rest_all() -> None:
    for keeper in list(_live):
        keeper.rest()


atexit.register(_close_all)
hosts.at_child_exit(_close_all)
os.register_at_fork(after_in_child=_after_fork)
