"""The replicated delivery rule, at the coordinator: a replica of each site's window, for each label."""

from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from ... import limits
from ...errors import PeerError, Refused
from ...protocols.replicated import Replica, Totals
from ...protocols.state import fields_of, restore, state_of
from ..estimates import most_elements
from ..metrics import Metric, replicated_protocol_of
from ..scope import Scope
from ..wire import OVERFLOW, AtPane, BundlePart, Label, Open, Update, is_own, label_fits, pane_at
from .variant import Panes, Selection, Sites, Unread, Variant

FOLDED = -1  # stands for all the sites that have been forgotten


class Slot(NamedTuple):
    """The stream that a slot of a connection stands for."""

    number: int
    label: Label
    shadow: int | None
    fresh: bool = True  # whether its next message tells it afresh


class Held(NamedTuple):
    """The replica of one label's window at one site."""

    replica: Replica
    pane: int  # of its last element
    shadow: int | None = None  # up to this pane, the site's overflow may hold elements of the label


class ReplicatedVariant(Variant):
    """A variant that keeps each site's windows.

    The first `max_labels` labels in the window are admitted. Others count as overflow until a place comes free.
    """

    def __init__(self, number: int, metric: Metric, sites: int, now: float) -> None:
        super().__init__(number, metric, sites, now)
        found = replicated_protocol_of(metric)
        assert found is not None
        protocol, setting = found
        self.streams: dict[Label, dict[int, Held]] = {}  # by label, then by site
        self._blank = partial(protocol.replica, setting)
        self._panes = setting.panes
        self._admitted: dict[Label, None] = {}
        self._held_by: Counter[int] = Counter()  # streams, by site
        self._expired_before: int | None = None
        self._spills: dict[tuple[int, int], float] = {}  # bounds on overflows, by site and first pane

    def held(self, site: int, label: Label) -> Held | None:
        return self.streams.get(label, {}).get(site)

    def basis(self, site: int, label: Label, now: float) -> Held | None:
        """What a site's next message builds on. It cannot depend on when `expire` ran, or a replay could fail."""
        held = self.held(site, label)
        return held if held is not None and held.pane >= self.first(now) - 1 else None

    def check_room(self, site: int, opening: int) -> None:
        """A site holds `max_labels` streams and an overflow. The rest allows for the two clocks to disagree."""
        if self._held_by[site] + opening > 4 * (self.metric.max_labels + 1):
            raise PeerError(f"too many labels for {self.metric.name!r}")

    def updated(self, before: Held | None, message: bytes, pane: int, slot: Slot) -> tuple[Held, Totals]:
        """What a message leads to. Nothing changes."""
        if before is None and not slot.fresh:  # the message was under way for longer than a pane
            raise Refused(f"the window of {self.metric.name!r} has expired here, so it must be told afresh", "busy")
        try:
            if before is not None and (not slot.fresh or 0 <= pane - before.pane < self._panes):
                replica, gain = before.replica.updated(message, pane)
            else:
                replica, gain = self._blank().updated(message, pane)
                if before is not None and pane < before.pane:  # the site has put its clock back, and repeats itself
                    gain = Totals()
        except ValueError as error:
            raise PeerError(f"wrong report for {self.metric.name!r}: {error}") from None
        return Held(replica, pane, slot.shadow), gain

    def apply(self, site: int, label: Label, held: Held, gain: Totals, now: float) -> None:
        self._put(site, label, held)
        self.add_totals(label if label is None or label in self._admitted else OVERFLOW, gain)
        if held.pane < self.first(now):
            self.late += round(gain.elements)
        self.used = now

    def transfer(self, old: int, new: int) -> None:
        for label, held in self._take_from(old):
            self._put(new, label, held)

    def forget(self, site: int) -> None:
        for label, held in self._take_from(site):
            if is_own(label) and label not in self._admitted:
                self._remove_if_empty(label)
                label = OVERFLOW
            if (others := self.held(FOLDED, label)) is not None:
                held = Held(others.replica.folded(held.replica), max(others.pane, held.pane))
            self._put(FOLDED, label, held)

    def sites_in(self, first: int) -> set[int]:
        return {site for by_site in self.streams.values() for site, held in by_site.items() if held.pane >= first}

    def can_select(self, scope: Scope) -> bool:
        return scope.at is None and super().can_select(scope)

    def select(self, scope: Scope, panes: Panes, sites: Sites) -> Selection:
        found = Selection(self.metric.eps)
        label, narrowed = self.whole_label(scope), self.is_narrowed(scope)
        chosen: Iterable[Label] = self.streams
        if scope.overflow:
            chosen = self._not_admitted()
        elif label is not None:
            chosen = [label]  # even if it has no place of its own here, the sites that told of it know it
        elif narrowed:
            chosen = filter(self.matcher(scope), filter(is_own, self.streams))
        if replicas := [held.replica for own in chosen for _, held in self._live(own, panes.first, sites)]:
            found.streams.append(Unread(replicas, panes.first))
        if narrowed:
            overflows = self._live(OVERFLOW, panes.first, sites)
            found.doubtful += sum(self._spill(site, held, label, panes.first) for site, held in overflows)
        return found

    def labels(self, scope: Scope, panes: Panes, sites: Sites) -> Iterable[Label]:
        matching = filter(self.matcher(scope), self._admitted)
        return (label for label in matching if any(self._live(label, panes.first, sites)))

    def is_empty(self, now: float) -> bool:
        first = self.first(now)
        return not any(held.pane >= first for by_site in self.streams.values() for held in by_site.values())

    def expire(self, now: float) -> None:
        first = self.first(now)
        if first == self._expired_before:
            return
        self._expired_before = first
        self._spills.clear()
        for label, by_site in list(self.streams.items()):
            # A site whose clock is a little behind still builds on what it said in the pane that has just ended.
            for site in [site for site, held in by_site.items() if held.pane < first - 1]:
                del by_site[site]
                self._held_by[site] -= 1
            self._remove_if_empty(label)
        self._held_by = +self._held_by
        live = [label for label, by_site in self.streams.items() if any(h.pane >= first for h in by_site.values())]
        self._admitted = dict.fromkeys(filter(set(live).__contains__, self._admitted))
        for label in live:
            self._admit(label)
        self.version += 1

    def _live(self, label: Label, first: int, sites: Sites) -> Iterator[tuple[int, Held]]:
        by_site = self.streams.get(label, {})
        chosen = by_site if sites is None else [site for site in sites if site in by_site]
        return ((site, by_site[site]) for site in chosen if by_site[site].pane >= first)

    def _not_admitted(self) -> list[Label]:
        return [label for label in self.streams if label is not None and label not in self._admitted]

    def _spill(self, site: int, overflow: Held, label: Label, first: int) -> float:
        """At most so many elements of a site's overflow belong to the label, or to those that match."""
        own = None if label is None or site == FOLDED else self.held(site, label)
        # A label keeps its place at a site for a window after its last element, so none went elsewhere since.
        if own is not None and own.pane >= first and (own.shadow is None or own.shadow < first):
            return 0
        if (site, first) not in self._spills:
            self._spills[site, first] = most_elements(Unread([overflow.replica], first))
        return self._spills[site, first]

    def _put(self, site: int, label: Label, held: Held) -> None:
        by_site = self.streams.setdefault(label, {})
        self._held_by[site] += site not in by_site
        by_site[site] = held
        self._admit(label)
        self.version += 1
        if label == OVERFLOW:
            self._spills.clear()

    def _take_from(self, site: int) -> list[tuple[Label, Held]]:
        if not self._held_by.pop(site, 0):
            return []
        return [(label, by_site.pop(site)) for label, by_site in self.streams.items() if site in by_site]

    def _admit(self, label: Label) -> None:
        if is_own(label) and len(self._admitted) < self.metric.max_labels:
            self._admitted[label] = None

    def _remove_if_empty(self, label: Label) -> None:
        if not self.streams[label]:
            del self.streams[label]
            self._admitted.pop(label, None)

    def _state(self) -> dict[str, Any]:
        labels = [*self._admitted, *(label for label in self.streams if label not in self._admitted)]
        return {"streams": {label: _stored(self.streams[label]) for label in labels}}

    def _restore_state(self, stored: Any, version: int) -> None:
        (streams,) = fields_of(stored, "windows", streams=dict)
        for label, by_site in streams.items():
            if not label_fits(self.metric, label):
                raise ValueError("a label does not fit")
            for site, fields in by_site.items():
                state, pane, shadow = fields_of(fields, "replica", state=dict, pane=int, shadow=int | None)
                replica = self._blank()
                restore(replica, state, version)
                self._put(int(site), label, Held(replica, pane, shadow))


def _stored(by_site: dict[int, Held]) -> dict[int, dict[str, Any]]:
    return {
        site: {"state": state_of(held.replica), "pane": held.pane, "shadow": held.shadow}
        for site, held in by_site.items()
    }


@dataclass
class Context:
    """The slots and panes that earlier bundles on a connection have set."""

    slots: dict[int, Slot] = field(default_factory=dict)
    panes: dict[int, int] = field(default_factory=dict)  # by the metric's number


class _Change(NamedTuple):
    """One checked update, ready to be applied."""

    variant: ReplicatedVariant
    label: Label
    held: Held
    gain: Totals


class Updates:
    """The updates of one bundle, checked as a whole before any of them is applied.

    Making one raises `PeerError` if a part is wrong, and changes no answer. `apply` cannot fail.
    """

    def __init__(
        self,
        numbered: Callable[[int], Variant | None],
        site: int,
        context: Context,
        parts: Iterable[BundlePart],
        now: float,
    ) -> None:
        self._numbered = numbered
        self._site = site
        self._context = context
        self._now = now
        self._slots = ChainMap({}, context.slots)
        self._panes = ChainMap({}, context.panes)
        self._began: list[tuple[ReplicatedVariant, float]] = []
        self._updates: list[_Change] = []
        self._latest: dict[tuple[int, Label], Held] = {}
        self._opening: Counter[int] = Counter()
        for part in parts:
            if isinstance(part, Update):
                self._tell(part)
            elif isinstance(part, Open):
                self._open(part)
            elif isinstance(part, AtPane):
                self._at_pane(part)

    def apply(self) -> None:
        self._context.slots.update(self._slots.maps[0])
        self._context.panes.update(self._panes.maps[0])
        for variant, began in self._began:
            variant.began = min(began, self._now if variant.began is None else variant.began)
        for variant, label, held, gain in self._updates:
            variant.apply(self._site, label, held, gain, self._now)

    def _variant(self, number: int) -> ReplicatedVariant | None:
        """None if the metric has been reset or removed, which the site is about to hear."""
        variant = self._numbered(number)
        if variant is not None and not isinstance(variant, ReplicatedVariant):
            raise PeerError(f"{variant.metric.name!r} has no sliding streams")
        return variant

    def _open(self, part: Open) -> None:
        variant = self._variant(part.number)
        if variant is not None and not label_fits(variant.metric, part.label):
            raise PeerError(f"wrong label for {variant.metric.name!r}")
        if not 0 <= part.slot <= min(len(self._context.slots) + len(self._slots.maps[0]) + limits.LABELS, limits.SLOTS):
            raise PeerError(f"slot {part.slot} is far beyond those in use")
        self._slots[part.slot] = Slot(part.number, part.label, part.shadow)

    def _at_pane(self, part: AtPane) -> None:
        if (variant := self._variant(part.number)) is None:
            return
        earliest = -limits.TOTAL if variant.metric.over else 0
        if not earliest <= part.pane <= pane_at(variant.metric, self._now + 2 * limits.SKEW_SECONDS):
            raise PeerError(f"impossible pane for {variant.metric.name!r}; is a clock wrong?")
        self._panes[part.number] = part.pane
        if part.began is not None:
            self._began.append((variant, part.began))

    def _tell(self, part: Update) -> None:
        slot = self._slots.get(part.slot)
        if slot is None:
            raise PeerError(f"slot {part.slot} is not open")
        if (variant := self._variant(slot.number)) is None:
            return
        pane = self._panes.get(slot.number)
        if pane is None:
            raise PeerError(f"a report for {variant.metric.name!r} came before its pane")
        variant.expire(self._now)
        before = self._latest.get((slot.number, slot.label)) or variant.basis(self._site, slot.label, self._now)
        if before is None:
            self._opening[slot.number] += 1
            variant.check_room(self._site, self._opening[slot.number])
        held, gain = variant.updated(before, part.message, pane, slot)
        if slot.fresh:
            self._slots[part.slot] = slot._replace(fresh=False)
        self._latest[slot.number, slot.label] = held
        self._updates.append(_Change(variant, slot.label, held, gain))
