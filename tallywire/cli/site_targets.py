"""What a site is asked to do, and which metrics it feeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..actors.site.connect import Site
from ..actors.site.driver import Address
from ..core.metrics import Metric
from ..inputs import ReadOptions
from .auto import Auto
from .options import EVENTS


@dataclass(frozen=True)
class SiteJob:
    """The flags of `tallywire site`. `metrics` are those that it declares, besides the coordinator's own."""

    name: str
    address: Address
    paths: Sequence[str]
    options: ReadOptions
    timeout: float
    state: Path | None = None
    follow: bool = False
    statsd: Sequence[str] = ()
    insecure: bool = False
    metrics: Sequence[Metric] = ()
    auto: Auto | None = None

    @property
    def endless(self) -> bool:
        return self.follow or bool(self.statsd)


class Targets:
    """The metrics that a site feeds: the coordinator's configured ones as they are now, and those of its own flags."""

    def __init__(self, site: Site, own: Sequence[Metric]) -> None:
        self._site = site
        # Flags always bring a count of events with them, and the operator's definition of that comes first.
        has_events = any(metric.name == EVENTS for metric in site.configured)
        self._own = {metric.name: metric for metric in own if metric.name != EVENTS or not has_events}
        for metric in self._own.values():
            site.track(metric)

    def current(self) -> list[Metric]:
        return list(({metric.name: metric for metric in self._site.configured} | self._own).values())
