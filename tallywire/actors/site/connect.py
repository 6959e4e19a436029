"""`connect`: a site for asynchronous code."""

import math
import os
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager

import anyio

from ... import limits
from ...core.access import TOKEN_VARIABLE, find_token
from ...core.metrics import Metric, check_name
from ...core.metrics.metric import within
from ...core.seeds import generator
from ...core.site.intake import Intake
from ...core.site.link import SiteLink
from ...core.site.recorder import Recorder
from ...core.site.recording.trays import Observation
from ...core.wire import Label
from ...errors import ActorError, LinkError, TallywireError, Undelivered
from ...limits import LONGEST_LINGER
from ...protocols.base import Protocol
from ...transports import transport_for
from ...transports.base import TLS
from ..actor import Supervisor
from ..tasks import background
from .driver import Address, SiteDriver


class Recording:
    """What `Site` and `Client` have in common."""

    _intake: Intake

    def __getitem__(self, name: str) -> Recorder:
        """The recorder of a metric that is tracked here, or that the coordinator has or has had.

        After the first contact, any other name raises `UnknownMetric`.
        """
        try:
            return self._intake.recorders[name]
        except KeyError:
            return self._intake.recorder(name)

    def __contains__(self, name: object) -> bool:
        """Whether a metric of this name is tracked here, or the coordinator has one."""
        return isinstance(name, str) and name in self._intake.names()

    def __iter__(self) -> Iterator[str]:
        return iter(self._intake.names())

    def track(self, metric: Metric) -> Recorder:
        """Declare a metric, and return its recorder at once, with or without a coordinator.

        The recorder never raises, unless the site is `strict`: what it cannot take is in `problems`.
        An equal metric gives the same recorder again. Raises `ConfigError` for what is not a metric.
        """
        return self._intake.track(metric)

    @contextmanager
    def capture(self) -> Iterator[Mapping[str, list[Observation]]]:
        """For unit tests: what any thread records in the block is listed by metric, and not sent."""
        desk = self._intake.desk
        outer = desk.captured
        desk.captured = captured = defaultdict[str, list[Observation]](list)
        self._intake.close_trays()
        try:
            yield captured
        finally:
            desk.captured = outer

    @property
    def name(self) -> str:
        return self._intake.link.name

    @property
    def metrics(self) -> Sequence[Metric]:
        """The coordinator's metrics. Empty before the first contact."""
        return self._intake.metrics

    @property
    def connected(self) -> bool:
        return self._intake.link.connected

    @property
    def dropped(self) -> int:
        """Elements that were not valid, found no room or no metric, or whose reports were for a run that has ended."""
        return self._intake.dropped

    @property
    def problems(self) -> Mapping[tuple[str, str], int]:
        """How many elements were refused or changed, by metric and cause. A conflict that cost none has 0."""
        return self._intake.problems

    @property
    def new_runs(self) -> int:
        """How often the coordinator turned out to have lost this site's earlier reports."""
        return self._intake.link.new_runs


class Site(Recording):
    """Made by `connect` and `Swarm`. Recording is a plain call, from any thread."""

    def __init__(self, driver: SiteDriver) -> None:
        self.driver = driver  # for this package's own commands
        self._intake = driver.intake

    @property
    def configured(self) -> Sequence[Metric]:
        """The metrics that the coordinator's operator gave, as opposed to those that sites declared."""
        return self._intake.link.configured

    def reject(self, name: str, cause: str, count: int = 1) -> None:
        """Count something that could not be recorded. The coordinator shows it by name and cause."""
        self._intake.desk.count(name, cause, count, lost=False)

    def kept_labels(self, name: str, at: float | None = None) -> Collection[Label] | None:
        """The labels that have a stream of their own, or None while there is room for more."""
        with self._intake.lock:
            self._intake.make_room(self._intake.desk.patient)
            self._intake.make_room(self._intake.desk.prompt)
            lane = self._intake.link.lane(name)
            return None if lane is None else self._intake.link.kept_labels(lane, at)

    async def drain(self) -> None:
        """Wait until the site has room for more. A producer that calls this between batches never loses any."""
        link = self._intake.link
        self.driver.work()
        await anyio.lowlevel.checkpoint()
        await self.driver.changed.until(lambda: link.met and link.has_room)

    async def flush(self) -> None:
        """Wait until the coordinator has confirmed all that there is to send so far. This forces no report."""
        await self.driver.deliver(math.inf)


def checked_linger(linger: float | None) -> float | None:
    return None if linger is None else within(linger, 0, LONGEST_LINGER, "linger, in seconds,")


def site_name(name: str | None) -> str:
    name = f"{socket.gethostname()}/{os.getpid()}" if name is None else name
    check_name(name, "a site's name")
    return name


def address_of(url: str, token: str | None, tls: TLS | None) -> Address:
    transport_for(url, tls)
    return Address(url, find_token(token, TOKEN_VARIABLE), tls)


async def first_contact(driver: SiteDriver, timeout: float) -> None:
    with anyio.move_on_after(timeout):
        await driver.changed.until(lambda: driver.joined)
        return
    raise driver.error or LinkError(f"cannot reach the coordinator at {driver.address.url}: timed out")


@asynccontextmanager
async def running(
    link: SiteLink, address: Address, timeout: float, *, wait: bool, linger: float | None = None, strict: bool = False
) -> AsyncIterator[Site]:
    """`connect`, for a link that the caller has made."""
    driver = SiteDriver(Intake(link, linger=checked_linger(linger), strict=strict), address)
    delivered = True
    try:
        async with Supervisor() as supervisor:
            await driver.start(supervisor)
            async with background() as group:
                group.start_soon(driver.stay_connected)
                if wait:
                    await first_contact(driver, timeout)
                try:
                    yield Site(driver)
                except BaseException:
                    if anyio.current_effective_deadline() > -math.inf:  # else the link's own tasks are cancelled too
                        with anyio.move_on_after(2 * limits.INTERRUPT_SECONDS):
                            await driver.leave(limits.INTERRUPT_SECONDS)
                    raise
                delivered = await driver.leave(timeout)
    except ActorError as error:
        if isinstance(error.__cause__, TallywireError):
            raise error.__cause__ from None
        raise
    finally:
        driver.intake.closed = True
    if not delivered:
        raise undelivered(driver)


def undelivered(driver: SiteDriver) -> Undelivered:
    reports = len(driver.intake.link.outbox)
    elements = driver.intake.undelivered()
    why = driver.error or "the coordinator does not answer"
    return Undelivered(
        f"not delivered: about {elements:,} observations, in {reports:,} reports or still queued ({why})"
    )


@asynccontextmanager
async def connect(
    url: str,
    name: str | None = None,
    *,
    token: str | None = None,
    tls: TLS | None = None,
    timeout: float = limits.CLOSE_SECONDS,
    wait: bool = True,
    protocols: Iterable[Protocol] = (),
    seed: int | None = None,
    linger: float | None = None,
    strict: bool = False,
) -> AsyncIterator[Site]:
    """Run a site for the length of an `async with` block. It reconnects by itself, and records meanwhile.

    name: unique among live sites. The default is the host's name and the process id.
    token: defaults to the variable TALLYWIRE_TOKEN.
    timeout: how long to try for the first contact, and to wait for an acknowledgement on leaving.
    wait: if false, enter the block at once, whether or not the coordinator is there.
    protocols: your own protocols, which the coordinator's metrics may name.
    seed: for repeatable tests. Sites must not share one.
    linger: the seconds for which elements gather before they are looked at. By default it is 0.25 for
        sliding windows; other metrics do not linger here, and for 0.02 in a `Client`.
    strict: tracked recorders raise `InvalidValue` for what they would otherwise cut or count.
    """
    link = SiteLink(site_name(name), generator(seed, 1), tuple(protocols))
    address = address_of(url, token, tls)
    async with running(link, address, timeout, wait=wait, linger=linger, strict=strict) as site:
        yield site
