"""A run is one life of a coordinator's state. Sites change it by three events, which can be replayed.

A numbered report is applied if it is the next in its incarnation's sequence, and ignored if it
is an old one.
"""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import limits
from ...errors import ConfigError, PeerError
from ...protocols.base import Protocol, words
from ..metrics import Metric, from_dict
from ..tags import Tags
from ..wire import (
    BundlePart,
    Declare,
    Numbered,
    Report,
    Retire,
    Stamp,
    Sync,
    is_bundle,
    parse_bundle,
    parse_report,
)
from .acknowledged import Replies
from .format1 import FixedMetrics
from .metrics import MetricRegistry
from .sites import CONNECTED, Member, SiteRegistry
from .updates import Updates


class Declaration(NamedTuple):
    """What has become of a site's declaration."""

    metric: Metric | None  # None if the options make none
    refusal: str = ""
    may_pass: bool = False  # whether it was refused for a reason that can go away


@dataclass
class Asks:
    """What a frame has besides updates of sliding windows, and so may need an answer."""

    replies: Replies = field(default_factory=Replies)
    declared: dict[int, Declaration] = field(default_factory=dict)  # by serial number
    questions: list[Stamp | Sync] = field(default_factory=list)
    acknowledge: bool = False
    goodbye: bool = False
    retire: bool = False


@dataclass(slots=True)
class FrameEffects:
    """The account of what a frame has done."""

    changed: bool  # whether it belongs in the journal
    messages: int
    words: int
    asks: Asks | None = None


class Run:
    """The metrics and sites of one life of a coordinator's state. Its callers hold the lock of `metrics`."""

    def __init__(self, rng: np.random.Generator, protocols: Iterable[Protocol] = ()) -> None:
        self.name = os.urandom(8)
        self.metrics = MetricRegistry(rng, protocols)
        self.sites = SiteRegistry()

    def join(self, name: str, incarnation: bytes, origin: bytes, version: int, tags: Tags, now: float) -> Member:
        member = self.sites.find(name, incarnation)
        if member is None:
            member = self.sites.add(name, incarnation, FixedMetrics.of(self.metrics) if version == 1 else None)
        previous = self.sites.with_origin(origin)
        if previous is not None and previous is not member:
            self.metrics.transfer(previous.number, member.number)
        member.version = version
        self.sites.connect(member, origin, tags, now)
        self.metrics.describe(member, now)
        self.metrics.set_presence(member.number, True, now)
        for number in member.fixed.numbers if member.fixed else ():
            if number in self.metrics.variants:
                self.metrics.variants[number].users.add(member.number)
        return member

    def receive(
        self, member: Member, payload: bytes, now: float, latest: Callable[[], float] = lambda: math.inf
    ) -> FrameEffects:
        """Apply a frame wholly, or raise `PeerError` and change nothing. No element may be dated after `latest()`."""
        parts: list[BundlePart] = (
            parse_bundle(payload) if member.version > 1 and is_bundle(payload) else [Numbered(payload)]
        )
        if not parts:
            raise PeerError("bad frame: it is empty")
        updates = Updates(self.metrics.numbered, member, parts, now)
        effects = FrameEffects(len(updates.others) < len(parts), updates.messages, updates.words)
        if not (others := updates.others):  # as in nearly every frame of a fleet
            updates.apply()
            return effects
        effects.asks = asks = Asks(retire=any(isinstance(part, Retire) for part in others))
        report = self._checked_report(member, others, asks, now, latest())
        declarations = [part for part in others if isinstance(part, Declare)]
        if not all(0 <= part.serial < limits.DECLARATIONS for part in declarations):
            raise PeerError(f"a site may declare {limits.DECLARATIONS:,} metrics")
        updates.apply()
        asks.questions = [part for part in others if isinstance(part, Stamp | Sync)]
        effects.changed = effects.changed or asks.retire or bool(declarations) or report is not None
        if report is not None:
            asks.replies = self.metrics.apply(member.number, report, now)
            member.applied = report.number
            for messages in report.entries.values():
                effects.messages += len(messages)
                effects.words += sum(map(words, messages))
        asks.declared = self._declare(member, declarations, now)
        return effects

    def part(self, member: Member, status: str, retired: bool, now: float) -> None:
        self.sites.part(member, status, now, retired=retired)
        self.metrics.set_presence(member.number, False, now)
        if retired:
            self.metrics.retire(member.number)
        while (surplus := self.sites.surplus(self.metrics.planned_sites)) is not None:
            self.forget(surplus, now)

    def forget(self, member: Member, now: float) -> None:
        assert member.status != CONNECTED
        self.sites.remove(member)
        self.metrics.forget(member, now)

    def _checked_report(
        self, member: Member, parts: list[BundlePart], asks: Asks, now: float, latest: float
    ) -> Report | None:
        """The frame's numbered report, unless it has none that is new."""
        numbered = [part for part in parts if isinstance(part, Numbered)]
        if not numbered:
            return None
        if len(numbered) > 1:
            raise PeerError("bad frame: a bundle may hold one numbered report")
        report = parse_report(numbered[0].payload)
        if report is None:
            asks.goodbye = True
            return None
        if not 0 < report.number <= member.applied + 1:
            raise PeerError(f"report {report.number} cannot follow report {member.applied}")
        asks.acknowledge = not numbered[0].lazy
        if report.number <= member.applied:
            return None
        if member.fixed:
            report = member.fixed.renumbered(report)
        self.metrics.check(member.number, report, now, min(latest, limits.LATEST_SECONDS))
        return report

    def _declare(self, member: Member, declarations: list[Declare], now: float) -> dict[int, Declaration]:
        found = {}
        has_looked = False  # at all metrics, for those that can go; once is enough for one frame
        for serial, options in declarations:
            metric = None
            try:
                metric = from_dict(options, self.metrics.protocols.values())
                has_looked |= self.metrics.make_room(metric, now, look_at_all=not has_looked)
                self.metrics.declare(metric, member.number, serial, now)
                found[serial] = Declaration(metric)
            except ConfigError as error:
                refusal = f"its declaration was refused: {error}"[: limits.CAUSE_CHARS]
                self.metrics.add_problem(str(options.get("name"))[: limits.NAME_CHARS], refusal, 0, now)
                found[serial] = Declaration(metric, refusal, bool(metric and self.metrics.lacks_room(metric, serial)))
        return found
