"""The coordinator's metrics: how they are added, changed, reset and removed, and how reports reach them."""

import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..errors import ConfigError, PeerError, StateError
from ..metrics import Metric, from_dict, sliding_protocol_of, to_dict
from ..metrics.variants import conflict, needs_plan
from ..protocols.base import Protocol
from ..storage.fields import fields_of
from ..wire.keys import Key, unknown_metric
from ..wire.news import Binding, Offer
from ..wire.reports import Report
from .family import Family
from .paned import PanedTrack, Replies
from .problems import Problems
from .sliding import SlidingTrack
from .track import FIELDS, Track

_GONE = ("(reset or removed)", "reports arrived for a metric after it was reset or removed")


class Ledger:
    """`lock` is held while it changes, so that other threads may query."""

    def __init__(self, rng: np.random.Generator, protocols: Iterable[Protocol] = ()) -> None:
        self.lock = threading.RLock()
        self.sites = 1  # to plan for
        self.closed = False  # to names that it does not have yet
        self.families: dict[str, Family] = {}
        self.tracks: dict[int, Track] = {}  # by number
        self.problems = Problems()
        self.changed: dict[str, None] = {}  # names whose meaning sites have yet to be told
        self.revision = 0  # rises whenever one is added there
        self.protocols = {protocol.name: protocol for protocol in protocols}
        self._rng = rng
        self._numbered = 0
        self._generations: dict[str, int] = {}  # of the names that were reset or removed, oldest first

    def family(self, name: str) -> Family:
        if name not in self.families:
            raise unknown_metric(name, self.families)
        return self.families[name]

    def find(self, metric: Metric) -> Track | None:
        family = self.families.get(metric.name)
        return None if family is None else family.find(metric)

    def numbered(self, number: int) -> Track | None:
        """None if it is gone. A number that was never given out is the site's fault."""
        if not 0 <= number < self._numbered:
            raise PeerError(f"unknown metric number {number}")
        return self.tracks.get(number)

    def binding(self, track: Track) -> Binding:
        return Binding(track.number, self._generations.get(track.metric.name, 0), track.sites)

    def offer(self, name: str) -> Offer:
        if (family := self.families.get(name)) is None:
            return Offer(name)
        return Offer(name, self.binding(family.primary), to_dict(family.primary.metric), family.configured)

    # Changing the metrics.

    def configure(self, metrics: Sequence[Metric], sites: int, now: float) -> None:
        """Make these the operator's metrics. Those that were so before stay, as if a site had declared them."""
        self.protocols |= {m.method.name: m.method for m in metrics if isinstance(m.method, Protocol)}
        self.sites = sites
        for track in self.tracks.values():
            track.superseded = track.superseded or (needs_plan(track.metric) and track.sites != sites)
        names = {metric.name for metric in metrics}
        for name, family in list(self.families.items()):
            if name not in names:
                self._choose(family.primary.metric, now, configured=False)
        for metric in metrics:
            self._choose(metric, now, configured=True)
        self.families = {metric.name: self.families[metric.name] for metric in metrics} | self.families

    def declare(self, metric: Metric, site: int, now: float) -> None:
        """Raises `ConfigError` with the reason if it is refused."""
        family = self.families.get(metric.name)
        track = self.find(metric)
        if family is None or track is None:
            self._make_room(metric, now)
            track = self._add(metric, now)
            family = self.families[metric.name]
        elif metric.description not in (None, track.metric.description) and not family.configured:
            track.metric = metric
            self._announce(metric.name)
        track.users.add(site)
        track.used = now
        self._elect(family, now)

    def reset(self, name: str, now: float) -> None:
        """Destroy a metric's data, and keep the definitions that are in use."""
        family = self.family(name)
        kept = [track for track in family.tracks if track.users and not track.superseded]
        if family.configured or not kept or family.primary in kept:
            kept = [family.primary, *(track for track in kept if track is not family.primary)]
        order = list(self.families)
        self.remove(name)
        for old in kept:
            self._add(old.metric, now).users = old.users
        self.families[name].configured = family.configured
        self.families = {own: self.families[own] for own in order}

    def remove(self, name: str) -> None:
        """Destroy a metric, and the problems that are listed under its name."""
        if self.problems.clear(name) and name not in self.families:
            return
        self._delete(self.family(name))
        latest = max(self._generations.values(), default=0)
        self._generations.pop(name, None)
        self._generations[name] = latest + 1
        if len(self._generations) > limits.METRICS:
            del self._generations[next(iter(self._generations))]

    def sweep(self, now: float) -> None:
        """Free expired panes, and the definitions that are neither used nor hold anything."""
        for track in self.tracks.values():
            track.expire(now)
        for family in list(self.families.values()):
            self._elect(family, now)
            self._collect(family, family.spare(now))

    # Reports, and the comings and goings of sites.

    def check(self, site: int, report: Report, now: float, latest: float) -> None:
        """Raise `PeerError` unless all of a report can be applied. No element may be dated after `latest`."""
        for loss in report.losses:
            self.numbered(loss.number)
        opening: Counter[Key] = Counter()
        for key, messages in report.entries.items():
            track = self.numbered(key.number)
            if isinstance(track, PanedTrack):
                track.check_pane(key.pane, latest)
                track.check(site, key, messages, now, opening)
            elif track is not None:
                raise PeerError(f"{track.metric.name!r} takes no numbered reports")

    def apply(self, site: int, report: Report, now: float) -> Replies:
        replies = Replies()
        for key, messages in report.entries.items():
            if isinstance(track := self.tracks.get(key.number), PanedTrack):
                track.apply(site, key, messages, now, replies)
            elif messages:
                self.problems.add(*_GONE, len(messages), now)
        for loss in report.losses:
            if (track := self.tracks.get(loss.number)) is not None:
                track.add_loss(loss, now)
        for problem in report.problems:
            self.problems.add(*problem, now)
            self.revision += 1
        return replies

    def retained(self, site: int) -> Replies:
        """What a site that connects may have missed."""
        replies = Replies()
        for track in self.tracks.values():
            if isinstance(track, PanedTrack):
                track.retained(site, replies)
        return replies

    def set_presence(self, site: int, present: bool, now: float) -> None:
        for track in list(self.tracks.values()):
            track.set_presence(site, present)
            if not present and site in track.users:
                track.users.remove(site)
                track.used = now
                self._elect(self.families[track.metric.name], now)

    def retire(self, site: int) -> None:
        for track in self.tracks.values():
            track.retire(site)

    def forget(self, site: int, now: float) -> None:
        for track in self.tracks.values():
            track.expire(now)
            track.forget(site)

    def transfer(self, old: int, new: int) -> None:
        for track in self.tracks.values():
            if isinstance(track, SlidingTrack):
                track.transfer(old, new)

    # Stored state.

    def snapshot(self) -> dict[str, Any]:
        families = [
            {
                "tracks": [track.snapshot() for track in family.tracks],
                "primary": family.primary.number,
                "configured": family.configured,
            }
            for family in self.families.values()
        ]
        return {
            "sites": self.sites,
            "closed": self.closed,
            "families": families,
            "numbered": self._numbered,
            "generations": self._generations,
            "problems": self.problems.snapshot(),
            "rng": self._rng.bit_generator.state,
        }

    def restore(self, stored: Any, version: int) -> None:
        self.sites, self.closed, families, self._numbered, generations, problems, rng = fields_of(
            stored,
            "ledger",
            sites=int,
            closed=bool,
            families=list,
            numbered=int,
            generations=dict,
            problems=list,
            rng=dict,
        )
        self._generations = {name: int(generation) for name, generation in generations.items()}
        self.problems.restore(problems)
        for fields in families:
            own, primary, configured = fields_of(fields, "metric", tracks=list, primary=int, configured=bool)
            tracks = {track.number: track for track in (self._restored(track, version) for track in own)}
            (name,) = {track.metric.name for track in tracks.values()}
            self.families[name] = Family(list(tracks.values()), tracks[primary], configured=configured)
            self.tracks |= tracks
        self._rng.bit_generator.state = rng

    def _restored(self, stored: Any, version: int) -> Track:
        number, options, sites, *_ = fields_of(stored, "metric", **FIELDS)
        try:
            metric = from_dict(options, self.protocols.values())
        except ConfigError as error:
            raise StateError(
                f"the stored metric {options.get('name')!r} cannot be opened: {error}."
                " If it has a protocol of your own, start with a metric that uses it"
            ) from None
        if not (0 <= number < self._numbered and 0 < sites <= limits.SITES) or number in self.tracks:
            raise ValueError("a metric's number or sites are impossible")
        track = self._new_track(number, metric, sites, 0.0)
        track.restore(stored, version)
        return track

    def _new_track(self, number: int, metric: Metric, sites: int, now: float) -> Track:
        if sliding_protocol_of(metric) is None:
            return PanedTrack(number, metric, sites, now, self._rng)
        return SlidingTrack(number, metric, sites, now)

    def _add(self, metric: Metric, now: float) -> Track:
        track = self.tracks[self._numbered] = self._new_track(self._numbered, metric, self.sites, now)
        self._numbered += 1
        if (family := self.families.get(metric.name)) is None:
            self.families[metric.name] = Family([track], track, configured=False)
        else:
            family.tracks.append(track)
            family.regroup()
        self._announce(metric.name)
        return track

    def _choose(self, metric: Metric, now: float, *, configured: bool) -> None:
        before = self.offer(metric.name)
        track = self.find(metric) or self._add(metric, now)
        track.metric = metric
        family = self.families[metric.name]
        family.primary = track
        family.configured = configured
        family.regroup()
        if self.offer(metric.name) != before:
            self._announce(metric.name)

    def _make_room(self, metric: Metric, now: float) -> None:
        family = self.families.get(metric.name)
        if self.closed and (family is None or conflict(family.primary.metric, metric)):
            reason = "it has no such metric" if family is None else conflict(family.primary.metric, metric)
            raise ConfigError(f"the coordinator is closed to declarations, and {reason}")
        if family is None and len(self.families) >= limits.METRICS:
            for other in list(self.families.values()):
                self._collect(other, other.spare(now, idle=0))
            if len(self.families) >= limits.METRICS:
                raise ConfigError(f"the coordinator is at its limit of {limits.METRICS:,} metrics")
        if family is not None and len(family.tracks) >= limits.VARIANTS:
            self._collect(family, [track for track in family.spare(now, idle=0) if track is not family.primary])
            if len(family.tracks) >= limits.VARIANTS:
                raise ConfigError(f"the coordinator holds {limits.VARIANTS} definitions of this name; reset it")

    def _collect(self, family: Family, spare: Sequence[Track]) -> None:
        if len(spare) == len(family.tracks) and not family.configured and not self.closed:
            self._delete(family)
            return
        for track in spare:
            if track is not family.primary:
                family.discard(track)
                del self.tracks[track.number]
                self._announce(track.metric.name)

    def _delete(self, family: Family) -> None:
        for track in family.tracks:
            del self.tracks[track.number]
        del self.families[family.primary.metric.name]
        self._announce(family.primary.metric.name)

    def _elect(self, family: Family, now: float) -> None:
        if family.elect(now):
            self._announce(family.primary.metric.name)

    def _announce(self, name: str) -> None:
        self.changed[name] = None
        self.revision += 1
