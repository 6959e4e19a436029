"""A run is one life of a coordinator's state. Sites change it by three events, which can be replayed.

A numbered report is applied if it is the next in its incarnation's sequence, and ignored if it
is an old one.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import limits
from ..errors import ConfigError, PeerError
from ..metrics import Metric, from_dict
from ..protocols.base import Protocol, words
from ..wire import version1
from ..wire.bundles import Declare, Numbered, Part, Retire, Stamp, Sync, Tell, is_bundle, parse_bundle
from ..wire.reports import Report, parse_report
from .ledger import Ledger
from .members import CONNECTED, Member, Plan, Roster
from .paned import Replies
from .telling import Telling


@dataclass
class Outcome:
    """What a frame has done, and what it asks for."""

    replies: Replies = field(default_factory=Replies)
    declared: dict[int, Metric | str] = field(default_factory=dict)  # by serial number; text is a refusal
    questions: list[Stamp | Sync] = field(default_factory=list)
    changed: bool = False  # whether it belongs in the journal
    acknowledge: bool = False
    goodbye: bool = False
    retire: bool = False
    messages: int = 0
    words: int = 0


class Run:
    """The caller holds the ledger's lock."""

    def __init__(self, rng: np.random.Generator, protocols: Iterable[Protocol] = ()) -> None:
        self.name = os.urandom(8)
        self.ledger = Ledger(rng, protocols)
        self.roster = Roster()

    def plan(self) -> Plan:
        """For a new site of wire format 1. It reads files for every metric that it is told, so few are better."""
        families = list(self.ledger.families.values())
        for chosen in ([family for family in families if family.configured], families):
            told = {family.primary.number: version1.for_sites(family.primary.metric) for family in chosen}
            if understood := {number: options for number, options in told.items() if options is not None}:
                return Plan(tuple(understood), self.ledger.sites, tuple(understood.values()))
        return Plan((), self.ledger.sites, ())

    def join(self, name: str, incarnation: bytes, origin: bytes, version: int, now: float) -> Member:
        member = self.roster.find(name, incarnation)
        if member is None:
            member = self.roster.add(name, incarnation, self.plan() if version == 1 else None)
        previous = self.roster.with_origin(origin)
        if previous is not None and previous is not member:
            self.ledger.transfer(previous.number, member.number)
        member.version = version
        self.roster.connect(member, origin, now)
        self.ledger.set_presence(member.number, True, now)
        for number in member.plan.numbers if member.plan and version == 1 else ():
            if number in self.ledger.tracks:
                self.ledger.tracks[number].users.add(member.number)
        return member

    def receive(self, member: Member, payload: bytes, now: float, latest: float = math.inf) -> Outcome:
        """Apply a frame wholly, or raise `PeerError` and change nothing. No element may be dated after `latest`."""
        parts: list[Part] = parse_bundle(payload) if member.version > 1 and is_bundle(payload) else [Numbered(payload)]
        outcome = Outcome(retire=any(isinstance(part, Retire) for part in parts))
        report = self._checked_report(member, parts, outcome, now, latest)
        declarations = [part for part in parts if isinstance(part, Declare)]
        if not all(0 <= part.serial < limits.DECLARATIONS for part in declarations):
            raise PeerError(f"a site may declare {limits.DECLARATIONS:,} metrics")
        if len(parts) > 1 or not isinstance(parts[0], Numbered):
            Telling(self.ledger, member.number, member.context, parts, now).apply()
            outcome.questions = [part for part in parts if isinstance(part, Stamp | Sync)]
            outcome.changed = any(not isinstance(part, Numbered | Stamp | Sync) for part in parts)
            told = [len(part.message) for part in parts if isinstance(part, Tell)]
            outcome.messages = len(told)
            outcome.words = sum(told)
        if report is not None:
            outcome.replies = self.ledger.apply(member.number, report, now)
            outcome.changed = True
            member.applied = report.number
            for messages in report.entries.values():
                outcome.messages += len(messages)
                outcome.words += sum(map(words, messages))
        outcome.declared = {part.serial: self._declare(member, part.options, now) for part in declarations}
        return outcome

    def part(self, member: Member, status: str, retired: bool, now: float) -> None:
        self.roster.part(member, status, now, retired=retired)
        self.ledger.set_presence(member.number, False, now)
        if retired:
            self.ledger.retire(member.number)
        while (surplus := self.roster.surplus(self.ledger.sites)) is not None:
            self.forget(surplus, now)

    def forget(self, member: Member, now: float) -> None:
        assert member.status != CONNECTED
        self.roster.remove(member)
        self.ledger.forget(member.number, now)

    def _checked_report(
        self, member: Member, parts: list[Part], outcome: Outcome, now: float, latest: float
    ) -> Report | None:
        """The frame's numbered report, unless it has none that is new."""
        if not parts:
            raise PeerError("bad frame: it is empty")
        numbered = [part for part in parts if isinstance(part, Numbered)]
        if not numbered:
            return None
        if len(numbered) > 1:
            raise PeerError("bad frame: a bundle may hold one numbered report")
        report = parse_report(numbered[0].payload)
        if report is None:
            outcome.goodbye = True
            return None
        if not 0 < report.number <= member.applied + 1:
            raise PeerError(f"report {report.number} cannot follow report {member.applied}")
        outcome.acknowledge = not numbered[0].lazy
        if report.number <= member.applied:
            return None
        if member.version == 1:
            assert member.plan is not None
            report = _by_number(report, member.plan)
        self.ledger.check(member.number, report, now, min(latest, limits.LATEST_SECONDS))
        return report

    def _declare(self, member: Member, options: dict[str, Any], now: float) -> Metric | str:
        try:
            metric = from_dict(options, self.ledger.protocols.values())
            self.ledger.declare(metric, member.number, now)
        except ConfigError as error:
            refusal = f"its declaration was refused: {error}"[: limits.CAUSE_CHARS]
            self.ledger.problems.add(str(options.get("name"))[: limits.NAME_CHARS], refusal, 0, now)
            return refusal
        return metric


def _by_number(report: Report, plan: Plan) -> Report:
    """Wire format 1 names a metric by its place in the welcome."""

    def number(index: int) -> int:
        if not 0 <= index < len(plan.numbers):
            raise PeerError(f"unknown metric number {index}")
        return plan.numbers[index]

    entries = {key._replace(number=number(key.number)): messages for key, messages in report.entries.items()}
    losses = [loss._replace(number=number(loss.number)) for loss in report.losses]
    return report._replace(entries=entries, losses=losses)
