"""The sliding parts of one bundle, checked as a whole before any of them is applied."""

from collections import ChainMap, Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ... import limits
from ...errors import PeerError
from ...protocols.replicated import Totals
from ..wire import AtPane, BundlePart, Label, Open, Update, label_fits, pane_at
from .metrics import MetricRegistry
from .replicated import Held, ReplicatedVariant, Slot

_MOST_SLOTS = 2**20  # a site reuses its slots, and this many streams would not fit in its memory


@dataclass
class Context:
    """What earlier bundles on a connection have set."""

    slots: dict[int, Slot] = field(default_factory=dict)
    panes: dict[int, int] = field(default_factory=dict)  # by the metric's number


class _Change(NamedTuple):
    variant: ReplicatedVariant
    label: Label
    held: Held
    gain: Totals


class Updates:
    """Making one raises `PeerError` if a part is wrong, and changes no answer. `apply` cannot fail."""

    def __init__(
        self, metrics: MetricRegistry, site: int, context: Context, parts: Iterable[BundlePart], now: float
    ) -> None:
        self._metrics = metrics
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
        variant = self._metrics.numbered(number)
        if variant is not None and not isinstance(variant, ReplicatedVariant):
            raise PeerError(f"{variant.metric.name!r} has no sliding streams")
        return variant

    def _open(self, part: Open) -> None:
        variant = self._variant(part.number)
        if variant is not None and not label_fits(variant.metric, part.label):
            raise PeerError(f"wrong label for {variant.metric.name!r}")
        if not 0 <= part.slot <= min(len(self._context.slots) + len(self._slots.maps[0]) + limits.LABELS, _MOST_SLOTS):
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
