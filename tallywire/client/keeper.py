"""The lives of a client's site: its start, forks, and the ways in which a process ends."""

import atexit
import contextlib
import itertools
import os

from .. import limits
from .._log import user_log
from ..actors.site.connect import site_name, undelivered
from ..actors.site.driver import Address
from ..core.seeds import generator
from ..core.site.intake import Intake
from ..core.site.link import SiteLink
from ..core.site.recording.desk import Collector
from ..core.site.recording.trays import Round
from ..errors import TallywireError
from ..protocols.base import Protocol
from ..transports.native import new_lock
from ..transports.sockets import close_inherited
from . import hosts
from .background import BackgroundSite

_live: set["Keeper"] = set()
_process = os.getpid()  # in which the keepers last knew that they were


class Keeper(Collector):
    """Keeps a client's site running in whichever process records. After a fork or a rest, it starts on demand.

    In uWSGI's master, a site lives only for the length of a call that waits for it, so no thread is there at the fork.
    """

    def __init__(self, intake: Intake, address: Address, protocols: tuple[Protocol, ...]) -> None:
        _notice_fork()
        self.intake = intake
        self.address = address
        self.site: BackgroundSite | None = None
        self.last_error: TallywireError | None = None  # of the last site that left
        self._root = intake.link.name
        self._protocols = protocols
        self._occupied = new_lock()  # from the start of a site until it has left
        self._loud = False
        self._delivered = True  # by the last site that left
        self._bequests = [hosts.Bequest()] if hosts.will_fork_unseen() else []  # a list, since its pop is atomic
        intake.desk.collector = self
        intake.desk.raises_when_closed = False
        intake.desk.may_fork_unseen = bool(self._bequests)
        _live.add(self)

    def begin(self, *, wait: bool) -> None:
        """With `wait`, raise a refusal that comes at once. Any later one is logged where people see it."""
        site = self._start() if wait or not self._bequests else None
        if wait and site is not None and (refusal := site.first_refusal()) is not None:
            self.close(timeout=0)
            raise refusal
        self._loud = True
        if self._bequests:
            self.rest()
        elif site is not None:
            site.driver.speak_up()

    def check_process(self) -> None:
        _notice_fork()
        if self._bequests and not hosts.will_fork_unseen():
            self._settle_bequest()

    def wake(self, round_: Round) -> None:
        hosts.at_uvicorn_shutdown(_rest_all)
        if (site := self.site) is not None:
            site.alarm.wake(round_)
        elif not self._bequests:
            self._start()

    def relieve(self, round_: Round) -> bool:
        site = self.site
        return not self._bequests if site is None else site.alarm.relieve(round_)

    def flush(self, timeout: float) -> bool:
        self.check_process()
        site = self._start() if self.intake.holds_elements else self.site
        if self._bequests:
            self.rest(timeout)
        elif site is not None:
            return site.flush(timeout)
        return self._delivered

    def close(self, timeout: float) -> bool:
        self.check_process()
        site = self._start() if self.intake.holds_elements else self.site
        if site is not None and site.thread.is_current:
            return False  # a finalizer or a log handler cannot wait for its own thread, so the exit will do it
        self.intake.closed = True
        self._leave(timeout)
        _live.discard(self)
        return self._delivered

    def rest(self, timeout: float = limits.PATIENCE_SECONDS) -> None:
        """Leave, since the process is about to be killed or forked. If it records again, it is a new site."""
        if self._leave(timeout) and not self.intake.closed:
            self.intake.restart(self._link(self.intake.link.name))
            self._occupied.release()
            if self.intake.holds_elements and not self._bequests:
                self._start()

    def after_fork(self) -> None:
        """The child connects only once it records, so a fork that merely runs a program costs nothing."""
        if self.site is not None:
            self.site.thread.abandon(self.site, self.intake.link)
        self.site = None
        self._occupied = new_lock()
        self._delivered = True
        self.intake.restart(self._link(f"{self._root}/{os.getpid()}"))
        if self._bequests:
            self._settle_bequest()
        else:
            self.intake.forget_elements()

    def _start(self) -> BackgroundSite | None:
        """It never waits. Whoever is starting or leaving at the same time will see what has been queued."""
        if self.intake.closed or not self._occupied.acquire(blocking=False):
            return self.site
        hosts.at_uvicorn_shutdown(_rest_all)
        self.intake.desk.punctual = hosts.runs_threads()
        try:
            self.site = site = BackgroundSite(self.intake, self.address, loud=self._loud)
        except (RuntimeError, OSError) as error:  # no thread or descriptor is to be had, or Python is exiting
            user_log.error("the client's thread cannot start, so its elements wait", cause=str(error))
            self._delivered = False
            self._occupied.release()
            return None
        for round_ in self.intake.desk.rounds:
            if round_.armed:
                site.alarm.wake(round_)
        return site

    def _leave(self, timeout: float) -> bool:
        """Return whether there was a site, and it was this call that ended it."""
        site = self.site
        if site is None:
            return False
        if not site.ending.acquire(blocking=False):  # a second caller, or a signal handler in the middle of the first
            self._delivered = site.flush(timeout)
            return False
        self._delivered = site.leave(timeout)
        self.last_error = site.error
        self.site = None
        if not self._delivered and self._loud:
            user_log.error(str(undelivered(site.driver)), site=self.intake.link.name)
        return True

    def _settle_bequest(self) -> None:
        with contextlib.suppress(IndexError):  # another thread has been quicker
            if not self._bequests.pop().claim():
                self.intake.forget_elements()
            self.intake.desk.may_fork_unseen = False
            for round_ in self.intake.desk.rounds:
                round_.armed = False

    def _link(self, name: str) -> SiteLink:
        return SiteLink(name, generator(None), self._protocols)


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
