"""`connect`: a site for asynchronous code."""

import math
import os
import socket
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from contextlib import asynccontextmanager

import anyio

from ... import limits
from ..._seeds import generator
from ...errors import ActorError, LinkError, TallywireError, Undelivered
from ...metrics import Metric, check_name
from ...protocols.base import Protocol
from ...site.intake import Intake
from ...site.link import SiteLink
from ...site.recorder import Recorder
from ...transports.base import TLS
from ...transports.schemes import transport_for
from ...wire.access import TOKEN_VARIABLE, find_token
from ...wire.keys import Label
from ..supervisor import Supervisor
from ..tasks import background
from .actor import Address, SiteDriver


class Recording:
    """What `Site` and `Client` have in common."""

    _intake: Intake

    def __getitem__(self, name: str) -> Recorder:
        try:
            return self._intake.recorders[name]
        except KeyError:
            return self._intake.recorder(name)

    @property
    def name(self) -> str:
        return self._intake.link.name

    @property
    def metrics(self) -> Sequence[Metric]:
        """The coordinator's metrics. Empty before the first contact."""
        return self._intake.link.metrics

    @property
    def configured(self) -> Sequence[Metric]:
        """Those that its operator gave, as opposed to those that sites declared."""
        return self._intake.link.configured

    def reject(self, name: str, cause: str, count: int = 1) -> None:
        """Count something that could not be recorded. The coordinator shows it by name and cause."""
        with self._intake.lock:
            self._intake.link.reject(name, cause, count)
        self._intake.wake()

    def track(self, metric: Metric) -> Recorder:
        """Declare a metric, and return its recorder."""
        with self._intake.lock:
            lane = self._intake.link.declare(metric)
            recorder = self._intake.recorder(metric.name)
            recorder.bind(lane)
        self._intake.wake()
        return recorder

    def kept_labels(self, name: str, at: float | None = None) -> Collection[Label] | None:
        with self._intake.lock:
            lane = self._intake.link.lane(name)
            return None if lane is None else self._intake.link.kept_labels(lane, at)

    @property
    def connected(self) -> bool:
        return self._intake.link.connected

    @property
    def dropped(self) -> int:
        """Elements that found no room or no metric, or whose reports were for a run that has ended."""
        return self._intake.link.dropped

    @property
    def new_runs(self) -> int:
        """How often the coordinator turned out to have lost this site's earlier reports."""
        return self._intake.link.new_runs


class Site(Recording):
    """Made by `connect` and `Swarm`. Recording is a plain call, from any thread."""

    def __init__(self, driver: SiteDriver) -> None:
        self._driver = driver
        self._intake = driver.intake

    async def drain(self) -> None:
        """Wait until the site has room for more. A producer that calls this between batches never loses any."""
        driver, link = self._driver, self._intake.link
        driver.work()
        await anyio.lowlevel.checkpoint()
        await driver.changed.until(lambda: link.met and link.has_room)

    async def flush(self) -> None:
        """Wait until the coordinator has acknowledged all that there is to send. This forces no report."""
        await self._driver.deliver(math.inf)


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
async def running(link: SiteLink, address: Address, timeout: float, *, wait: bool) -> AsyncIterator[Site]:
    driver = SiteDriver(Intake(link), address)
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
    reports, elements = len(driver.intake.link.outbox), driver.intake.undelivered()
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
) -> AsyncIterator[Site]:
    """Run a site for the length of an `async with` block. It reconnects by itself, and records meanwhile.

    name: unique among live sites. The default is the host's name and the process id.
    token: defaults to the variable TALLYWIRE_TOKEN.
    timeout: how long to try for the first contact, and to wait for an acknowledgement on leaving.
    wait: if false, enter the block at once, whether or not the coordinator is there.
    protocols: your own protocols, which the coordinator's metrics may name.
    seed: for repeatable tests. Sites must not share one.
    """
    link = SiteLink(site_name(name), generator(seed, 1), tuple(protocols))
    async with running(link, address_of(url, token, tls), timeout, wait=wait) as site:
        yield site
