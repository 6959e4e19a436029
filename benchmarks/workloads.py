"""Timed events at several sites, for the benchmarks that count bytes. Each event has an item and a value."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tallywire.inputs import Column, ReadOptions, read_chunks

from .harness import Floats

Ints = NDArray[np.int64]

FLIGHTS = Path(__file__).parents[1] / "examples" / "data" / "flights.csv.gz"
PANES = 5
INCIDENT_SECONDS = 90
ROUTES = 50
STATUSES = {200: 0.95, 404: 0.03, 302: 0.01, 500: 0.01}  # with their shares
REQUEST_LABELS = [(f"/route/{route}", str(status)) for route in range(ROUTES) for status in STATUSES]
SLOW_SECONDS = 2.0  # that a slow request takes, where the others take about 0.02

_SLOWDOWN = 5
_HOT_PATH, _HOT_SHARE = 1500, 0.3  # during the incident, a rare path takes this share at the slow sites
_PATHS = 10**6
_COMMON_PATHS = 2000


class Events(NamedTuple):
    """One site's events, in the order of their times. Items and labels are numbers."""

    times: Floats
    items: Ints
    values: Floats
    labels: Ints

    def between(self, start: float, stop: float) -> "Events":
        first, last = self.times.searchsorted([start, stop])
        return self.select(slice(first, last))

    def select(self, which: slice | NDArray[np.bool_]) -> "Events":
        return Events(*(column[which] for column in self))


@dataclass(frozen=True)
class Workload:
    """Time runs from 0 to `seconds`, and is measured once the first `window` has passed.

    played: the events of some or all of the `sites`. Costs are scaled up to all.
    spell: the text of an item's number.
    common: items from this number on are too rare to matter, and the timer is told so.
    onset: when the incident begins, if there is one.
    """

    played: Sequence[Events]
    sites: int
    seconds: float
    window: float
    spell: Callable[[int], str]
    labels: int = 0
    common: int = _PATHS
    onset: float | None = None

    @property
    def complete(self) -> bool:
        return len(self.played) == self.sites

    def window_start(self, times: Floats) -> Floats:
        """The start of the oldest pane that is kept at these times."""
        pane = self.window / PANES
        return (times // pane - PANES + 1) * pane if self.window else np.zeros_like(times)


def incident(
    rate: float, sites: int = 16, *, played: int | None = None, window: float = 300, windows: int = 4, labels: int = 0
) -> Workload:
    """Log-normal latencies that drift, and Zipf(1.2) paths. Every fourth site is five times slower for 90 s."""
    seconds = windows * window
    onset = seconds * 7 / 12

    def events_of(site: int) -> Events:
        rng = np.random.default_rng(site)
        times = _arrivals(rate / sites, seconds, rng)
        slow = (times > onset) & (times < onset + INCIDENT_SECONDS) & (site % 4 == 0)
        drift = 0.3 * np.sin(2 * np.pi * times / seconds)
        values = rng.lognormal(3 + 0.1 * rng.normal() + drift + np.log(_SLOWDOWN) * slow)
        items = np.where(slow & (rng.random(len(times)) < _HOT_SHARE), _HOT_PATH, _zipf(len(times), rng))
        return Events(times, items, values, rng.integers(labels or 1, size=len(times)))

    events = [events_of(site) for site in range(played or sites)]
    return Workload(events, sites, seconds, window, "/pages/{}".format, labels, _COMMON_PATHS, onset)


def web_requests(rate: float, played: int = 2, seconds: float = 900) -> tuple[Workload, Workload]:
    """One web worker's steady requests, as the mean of several: with paths as items, and again with client addresses.

    Both are Zipf(1.2), and latencies are log-normal. A label is a route and a status, and route i has a share of 1/i.
    """
    shares = np.outer(1 / np.arange(1, ROUTES + 1), list(STATUSES.values())).ravel()
    paths, clients = [], []
    for site in range(played):
        rng = np.random.default_rng(site)
        times = _arrivals(rate, seconds, rng)
        labels = rng.choice(len(shares), len(times), p=shares / shares.sum())
        paths.append(Events(times, _zipf(len(times), rng), rng.lognormal(-3, 1, len(times)), labels))
        clients.append(paths[-1]._replace(items=_zipf(len(times), rng)))
    return (
        Workload(paths, 1, seconds, 300, "/pages/{}".format, len(shares), _COMMON_PATHS),
        Workload(clients, 1, seconds, 300, _address, 0, _COMMON_PATHS),
    )


def in_flight(events: Events) -> np.ndarray:
    """The other requests that are running as each one ends, if its time is that of its end and its value its length."""
    begun = np.sort(events.times - events.values).searchsorted(events.times, "right")
    return (begun - np.arange(1, len(begun) + 1)).astype(float)


def _address(number: int) -> str:
    return str(IPv4Address(zlib.crc32(number.to_bytes(4))))


def turning_slow(share: float, onset: float, rate: float = 1000, sites: int = 16) -> Workload:
    """Steady log-normal latencies. From the onset, this share of the new requests at every site is slow."""
    window = 300

    def events_of(site: int) -> Events:
        rng = np.random.default_rng([site, round(onset)])
        times = _arrivals(rate / sites, onset + window, rng)
        slow = (times > onset) & (rng.random(len(times)) < share)
        zeros = np.zeros(len(times), np.int64)
        return Events(times, zeros, np.where(slow, SLOW_SECONDS, rng.lognormal(-4, 0.7, len(times))), zeros)

    return Workload([events_of(site) for site in range(sites)], sites, onset + window, window, str, onset=onset)


def long_stream(rate: float, sites: int = 16, seconds: float = 1000) -> Workload:
    """No window: Zipf(1.2) paths, and log-normal latencies whose median grows by a factor of e."""

    def events_of(site: int) -> Events:
        rng = np.random.default_rng(site)
        times = _arrivals(rate / sites, seconds, rng)
        values = rng.lognormal(times / seconds - 3)
        return Events(times, _zipf(len(times), rng), values, np.zeros(len(times), np.int64))

    return Workload([events_of(site) for site in range(sites)], sites, seconds, 0, "/page/{}".format)


def flights() -> Workload:
    """Each carrier is a site, with destinations and delays."""
    return _replayed(FLIGHTS, "carrier", "dest", "dep_delay", lambda carriers: np.unique_inverse(carriers)[1])


def access_log(path: Path) -> Workload:
    """Clients are hashed to 16 sites, with paths and sizes."""
    return _replayed(path, "client", "path", "bytes", lambda clients: [zlib.crc32(it.encode()) % 16 for it in clients])


def _replayed(path: Path, site: str, item: str, value: str, number_sites: Callable) -> Workload:
    """The rows that have all three columns, in the file's order, spread evenly over twenty minutes."""
    seconds, window = 1200, 300
    columns = [Column(site, "text"), Column(item, "text"), Column(value, "number")]
    rows = []
    for chunk in read_chunks(str(path), columns, ReadOptions()):
        sites, items, values = (chunk.data[column] for column in columns)
        for site_code, item_code, number in zip(sites.codes, items.codes, values, strict=True):
            if site_code >= 0 and item_code >= 0 and np.isfinite(number):
                rows.append((sites.values[site_code], items.values[item_code], number))
    site_names, item_names, values = zip(*rows, strict=True)
    names, items = np.unique_inverse(item_names)
    times = np.linspace(0, seconds, len(rows), endpoint=False)
    events = Events(times, items, np.array(values), np.zeros(len(rows), np.int64))
    owners = np.asarray(number_sites(site_names))
    played = [events.select(owners == owner) for owner in np.unique(owners)]
    return Workload(played, len(played), seconds, window, names.tolist().__getitem__)


def _arrivals(rate: float, seconds: float, rng: np.random.Generator) -> Floats:
    return np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds)))


def _zipf(count: int, rng: np.random.Generator) -> Ints:
    return (rng.zipf(1.2, count) - 1) % _PATHS
