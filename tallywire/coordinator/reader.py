"""All that queries may know of a coordinator. It adds up the variants of a metric, and changes nothing."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from .. import limits
from ..errors import InvalidValue
from ..estimates.copies import most_elements
from ..metrics import Metric, label_names, pane_seconds
from ..protocols.sliding import Totals
from ..wire.keys import Label
from .family import Family, projected
from .ledger import Ledger
from .members import CONNECTED, DISCONNECTED, LEFT, Roster
from .paned import PanedTrack
from .problems import Counted
from .selection import Panes, Scope, Selection, Span, Status, Wanted
from .sliding import SlidingTrack
from .track import Track


class Reader:
    """Every method may be called from any thread. Hold `lock` to see one state through several calls.

    A name that is not tracked raises `UnknownMetric`. Whether a scope suits the metric is for the caller to check,
    but for `site` and `pane`, which raise `InvalidValue` here.
    """

    def __init__(self, ledger: Ledger, roster: Roster, clock: Callable[[], float]) -> None:
        self.lock = ledger.lock
        self.clock = clock
        self._ledger = ledger
        self._roster = roster

    @property
    def planned_sites(self) -> int:
        return self._ledger.sites

    def metrics(self) -> tuple[Metric, ...]:
        with self.lock:
            now = self.clock()
            return tuple(family.presented(now) for family in self._ledger.families.values())

    def metric(self, name: str) -> Metric:
        with self.lock:
            return self._ledger.family(name).presented(self.clock())

    def revision(self) -> tuple[int, int]:
        """It changes when metrics, conflicts, problems or the states of sites do."""
        return self._ledger.revision, self._roster.revision

    def stamp(self, name: str) -> tuple[int, int, int]:
        """What `select` and `labels` give for a metric stays the same as long as this does."""
        with self.lock:
            family = self._ledger.family(name)
            if len(family.tracks) == 1:  # as nearly always; every query pays for this call
                return family.primary.number, family.primary.version, family.primary.current(self.clock())
            shape = hash((family.primary.number, *(track.number for track in family.tracks)))
            return shape, sum(track.version for track in family.merged), _current(family, self.clock())

    def select(self, name: str, scope: Scope) -> Selection:
        with self.lock:
            family = self._ledger.family(name)
            panes = _panes(family, scope, self.clock())
            sites = self._sites(family, scope)
            selection = Selection(family.primary.metric.eps)
            for track in family.merged:
                wanted, sure = _wanted(track, scope, panes, sites)
                found = Selection(track.metric.eps)
                track.select(wanted, found)
                selection.doubtful += found.doubtful
                selection.dropped += track.missing_since(panes.first)
                if not sure:
                    selection.doubtful += sum(map(most_elements, found.streams))
                elif found.streams:
                    selection.streams += found.streams
                    selection.eps = max(selection.eps, found.eps)
            return selection

    def labels(self, name: str, scope: Scope) -> list[Label]:
        """The labels in a scope that have an answer of their own, in order."""
        with self.lock:
            family, now = self._ledger.family(name), self.clock()
            panes, sites, metric = _panes(family, scope, now), self._sites(family, scope), family.presented(now)
            labels: set[Label] = set()
            for track in family.merged:
                wanted, sure = _wanted(track, scope, panes, sites)
                unlabelled = track.metric.by is None and metric.by is not None and not track.is_empty(now)
                own = ([None] if unlabelled else track.labels(wanted)) if sure else ()
                labels.update(projected(label, track.metric, metric) for label in set(own))
            return sorted(labels - {None})  # type: ignore[type-var]

    def span(self, name: str, scope: Scope) -> Span | None:
        """The time that a scope covers, from the first element on. None if that is unknown, as after format 1."""
        with self.lock:
            family, now = self._ledger.family(name), self.clock()
            metric, panes = family.primary.metric, _panes(family, scope, now)
            length = pane_seconds(metric)
            starts = [_start(track) for track in family.merged]
            began = min((start for start in starts if start is not None), default=None)
            created = min(-math.inf if track.created is None else track.created for track in family.merged)
            began = created if began is None else began
            if not length and began == -math.inf:
                return None
            edge = panes.first * length if length else -math.inf
            if metric.time is not None:  # where events lie inside the first and the newest pane is not known
                newest = _current(family, now)
                end = (newest if panes.last is None else panes.last) + 1
                most = max(0.0, end * length - max(edge, began))
                return Span(max(0.0, most - length * ((began >= edge) + (end > newest))), most)
            until = now if panes.last is None else min(now, (panes.last + 1) * length)
            earliest = max(min(created, began), began - limits.CLOCK_NOISE_SECONDS)  # the first report took a moment
            return Span(max(0.0, until - max(edge, began)), max(0.0, until - max(edge, earliest)))

    def disconnected(self, name: str, scope: Scope) -> tuple[str, ...]:
        """The sites whose link is down, and that were last heard of in time to matter to this scope."""
        with self.lock:
            family = self._ledger.family(name)
            absent = self._roster.absent(_relevant_since(family, _panes(family, scope, self.clock())))
            return tuple(site for site in absent if scope.site is None or f"{site}/".startswith(f"{scope.site}/"))

    def all_disconnected(self) -> tuple[str, ...]:
        """Those that matter to any metric."""
        with self.lock:
            now, families = self.clock(), self._ledger.families.values()
            times = (_relevant_since(family, _panes(family, Scope(), now)) for family in families)
            return self._roster.absent(min(times, default=math.inf))

    def status(self, name: str) -> Status:
        with self.lock:
            family, now = self._ledger.family(name), self.clock()
            metric, merged = family.primary.metric, family.merged
            used = any(_start(track) is not None for track in merged)
            has_panes = pane_seconds(metric) and (metric.time is None or used)
            apart = [track for track in family.tracks if track.users or not track.is_empty(now)]
            return Status(
                configured=family.configured,
                used=used,
                dropped=sum(track.dropped for track in merged),
                late=sum(track.late for track in merged),
                late_reports=sum(track.late_reports for track in merged),
                end=(_current(family, now) + 1) * pane_seconds(metric) if has_panes else None,
                conflicts=list(dict.fromkeys(filter(None, map(family.trouble, apart)))),
            )

    def totals(self, name: str) -> Mapping[Label, Totals] | None:
        """What has arrived since the metric began, by label, with OVERFLOW for the rest. None with `window=`.

        With `mirror` and `exact` a count never falls. A label that has long been silent is left out.
        """
        with self.lock:
            family = self._ledger.family(name)
            metric = family.presented(self.clock())
            if metric.window:
                return None
            totals: dict[Label, Totals] = {}
            for track in family.merged:
                for label, gain in track.all_totals().items():
                    before = totals.get(label := projected(label, track.metric, metric), Totals())
                    totals[label] = Totals(before.elements + gain.elements, before.sum + gain.sum)
            return totals

    def problems(self) -> Sequence[Counted]:
        """What sites could not record, the latest first."""
        with self.lock:
            return self._ledger.problems.rows()

    def sites_of(self, name: str) -> list[str]:
        """The sites that have elements in a metric's window and can be asked about by name."""
        with self.lock:
            family = self._ledger.family(name)
            first = _panes(family, Scope(), self.clock()).first
            sliding = [track for track in family.merged if isinstance(track, SlidingTrack)]
            numbers = {site for track in sliding for site in track.sites_in(first)}
            return sorted({self._roster.members[number].name for number in numbers & self._roster.members.keys()})

    def site_states(self, *, capped: bool = False) -> dict[str, str]:
        """By name. If `capped`, of those that are not connected only the latest are listed."""
        with self.lock:
            members = list(self._roster.latest.values())
            if capped:
                away = sorted((member for member in members if member.status != CONNECTED), key=lambda it: it.since)
                members = [member for member in members if member.status == CONNECTED]
                members += away[-limits.LISTED_DEPARTED :]
            return dict(sorted((member.name, member.status) for member in members))

    def site_counts(self) -> dict[str, int]:
        with self.lock:
            counts = Counter(member.status for member in self._roster.latest.values())
            return {status: counts[status] for status in (CONNECTED, DISCONNECTED, LEFT)}

    def _sites(self, family: Family, scope: Scope) -> list[int] | None:
        if scope.site is None:
            return None
        if not isinstance(family.primary, SlidingTrack):
            name = family.primary.metric.name
            raise InvalidValue(f"{name!r} does not keep its sites apart; that takes method='mirror' without window=")
        members = self._roster.named(scope.site)
        if not members:
            known = ", ".join(map(repr, sorted(self._roster.latest)[: limits.LISTED_ABSENT])) or "none yet"
            raise InvalidValue(f"there is no site {scope.site!r:.60}; there are {known}")
        return [member.number for member in members]


def _current(family: Family, now: float) -> int:
    begun = (track for track in family.merged if track.metric.time is None or _start(track) is not None)
    return max((track.current(now) for track in begun), default=0)


def _panes(family: Family, scope: Scope, now: float) -> Panes:
    metric, current = family.primary.metric, _current(family, now)
    if scope.pane is None:
        return Panes(current - (scope.last or metric.panes) + 1 if pane_seconds(metric) else 0)
    if not metric.window:
        raise InvalidValue(f"{metric.name!r} has no separate panes; track it with window=")
    if not current - metric.panes < scope.pane <= current:
        raise InvalidValue(f"{metric.name!r} keeps {metric.panes} panes, and that one is not among them")
    return Panes(scope.pane, scope.pane)


def _wanted(track: Track, scope: Scope, panes: Panes, sites: list[int] | None) -> tuple[Wanted, bool]:
    """The scope in a variant's own terms, and whether what it finds surely belongs to the scope."""
    names = label_names(track.metric)
    where = {names.index(name): value for name, value in scope.where if name in names}
    has_labels = all(name in names or value == "" for name, value in scope.where)
    can_narrow = panes.last is None if isinstance(track, SlidingTrack) else sites is None
    return Wanted(panes, where, scope.overflow, sites), has_labels and can_narrow


def _start(track: Track) -> float | None:
    """The time of its first element, minus infinity if that is unknown, or None if there has been none."""
    if track.created is None and isinstance(track, PanedTrack) and (track.panes or track.newest is not None):
        return -math.inf
    return track.began


def _relevant_since(family: Family, panes: Panes) -> float:
    """A site that lost its link before this arrival time has nothing to do with these panes."""
    metric = family.primary.metric
    if metric.time is not None:
        paned = [track for track in family.merged if isinstance(track, PanedTrack)]
        opened = [pane.opened_at for track in paned for number, pane in track.panes.items() if panes.holds(number)]
        if opened:
            return min(opened)
    elif pane_seconds(metric):
        return panes.first * pane_seconds(metric)
    return min(track.created or -math.inf for track in family.merged)
