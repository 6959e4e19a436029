"""A site's lanes, and how they follow the coordinator's metrics and its verdicts on declarations."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ..._log import log, user_log
from ...errors import ConfigError, PeerError
from ...protocols.base import Protocol
from ...protocols.state import fields_of
from ..metrics import Metric, from_dict, pane_seconds, replicated_protocol_of, to_dict
from ..metrics.kinds import Identity, identity
from ..storage.packing import pack, unpack
from ..wire import Admitted, Binding, Offer, Problem, Verdict
from .lanes import Lane, PanedLane, QueueSize, SlidingLane
from .sliding import Slots

NO_SUCH_METRIC = "the coordinator has no such metric"
CHANGED = "the coordinator came back with another definition of it"
_EARLY_PANES = 16  # whose admitted labels are kept for a metric that this site has not used yet
_OTHERS = ("(others)", "too many different names and causes to list")


class Offered(NamedTuple):
    """An `Offer`, with its metric made."""

    metric: Metric
    binding: Binding
    configured: bool


class Catalog:
    """There is one lane for each definition of a metric, whether it was declared here or offered by the coordinator."""

    def __init__(self, rng: np.random.Generator, protocols: Sequence[Protocol]) -> None:
        self.lanes: dict[Identity, Lane] = {}
        self.active: dict[Lane, None] = {}  # those that may have something to do
        self.declared: list[Lane] = []  # by serial number
        self.revision = 0  # rises whenever `lane` or a lane's `trouble` may have changed
        self.queues = QueueSize()
        self.problems: Counter[tuple[str, str]] = Counter()  # not reported yet, by name and cause
        self.ever_rejected: Counter[tuple[str, str]] = Counter()  # the same, reported or not
        self.given_up = 0  # elements that the lanes' own losses do not count
        self._rng = rng
        self._protocols = tuple(protocols)
        self._slots = Slots()
        self._offers: dict[str, Offered] = {}
        self._offers_hold = False  # whether their bindings are of the run that this incarnation reports to
        self._declared_names: dict[str, Lane] = {}
        self._numbered: dict[int, Lane] = {}
        self._admitted: dict[int, deque[Admitted]] = {}  # for metrics that have no lane yet, by number

    def metrics(self, *, only_configured: bool = False) -> tuple[Metric, ...]:
        return tuple(offer.metric for offer in self._offers.values() if offer.configured or not only_configured)

    def lane(self, name: str, now: float) -> Lane | None:
        """The latest that was declared here under this name, or else the coordinator's."""
        if name in self._declared_names:
            return self._declared_names[name]
        return self._lane_for(self._offers[name].metric, now) if name in self._offers else None

    def numbered(self, number: int) -> Lane | None:
        lane = self._numbered.get(number)
        return lane if lane is not None and lane.binding is not None and lane.binding.number == number else None

    def declare(self, metric: Metric, now: float) -> Lane:
        known = self.lanes.get(identity(metric))
        if (known is None or known.serial is None) and len(self.declared) >= limits.DECLARATIONS:
            raise ConfigError(f"a site may declare {limits.DECLARATIONS:,} metrics, and {metric.name!r} is one more")
        lane = self._lane_for(metric, now)
        if lane.serial is None:
            lane.metric = metric  # with its description
            lane.serial = len(self.declared)
            self.declared.append(lane)
        if self._declared_names.get(metric.name) is not lane:
            self._declared_names[metric.name] = lane
            self.revision += 1
        return lane

    def reject(self, name: str, cause: str, times: int) -> None:
        key = _sendable(name, limits.NAME_CHARS), _sendable(cause, limits.CAUSE_CHARS)
        for table in (self.problems, self.ever_rejected):
            row = key if key in table or len(table) < limits.PROBLEMS else _OTHERS
            table[row] = min(table[row] + times, limits.TOTAL)

    def take_problems(self) -> list[Problem]:
        problems = [Problem(name, cause, times) for (name, cause), times in self.problems.items()]
        self.problems.clear()
        return problems

    def give_up(self, name: str, cause: str, elements: int) -> None:
        if elements:
            self.given_up += elements
            self.reject(name, cause, elements)

    def adopt(self, offers: Iterable[Offer], now: float, *, strict: bool) -> None:
        """Take the whole list from a welcome. If `strict`, a configured metric that we cannot run is an error."""
        usable = (self._made(offer, strict=strict and offer.configured) for offer in offers)
        self._offers = {offered.metric.name: offered for offered in usable if offered is not None}
        self._offers_hold = True
        self._admitted.clear()  # they are told again on every connection
        self.revision += 1
        for lane in list(self.lanes.values()):
            self._follow(lane, now)

    def hear_offer(self, offer: Offer, now: float) -> None:
        if (offered := self._made(offer, strict=False)) is None:
            self._offers.pop(offer.name, None)
        else:
            self._offers[offer.name] = offered
        self.revision += 1
        for lane in [lane for lane in self.lanes.values() if lane.metric.name == offer.name]:
            self._follow(lane, now)

    def hear_admitted(self, admitted: Admitted) -> None:
        if isinstance(lane := self.numbered(admitted.number), PanedLane):
            lane.streams.admit(admitted.pane, admitted.labels)
        elif admitted.number in self._admitted or len(self._admitted) < limits.DECLARATIONS:
            self._admitted.setdefault(admitted.number, deque(maxlen=_EARLY_PANES)).append(admitted)

    def hear_verdict(self, verdict: Verdict, now: float) -> None:
        if not 0 <= verdict.serial < len(self.declared):
            raise PeerError("a verdict on something that was never declared")
        lane = self.declared[verdict.serial]
        if verdict.trouble != lane.trouble:
            self.revision += 1
            if verdict.trouble:
                user_log.warning(verdict.trouble, metric=lane.metric.name)
        if verdict.binding is None:
            self._refuse(lane, verdict.trouble)
        else:
            self._bind(lane, verdict.binding, now)
            lane.trouble = verdict.trouble

    def unbind(self, *, sliding_too: bool) -> None:
        """The bindings of the offers and of the paned lanes are void until the next welcome."""
        self._offers_hold = False
        for lane in self.lanes.values():
            if sliding_too or isinstance(lane, PanedLane):
                lane.unbind()

    def renumber(self, numbers: Sequence[int]) -> None:
        """Wire format 1 named a metric by its place in a list."""
        for lane in self.lanes.values():
            if lane.binding is not None:
                lane.binding = lane.binding._replace(number=numbers[lane.binding.number])
                self._numbered[lane.binding.number] = lane

    def inherit(self, parent: "Catalog", now: float) -> None:
        """Know the same metrics as another site, with none of its elements."""
        self._offers = dict(parent._offers)
        for lane in list(parent.declared):
            self.declare(lane.metric, now)

    def snapshot(self) -> dict[str, Any]:
        offers = [(to_dict(offer.metric), tuple(offer.binding), offer.configured) for offer in self._offers.values()]
        lanes = [
            (to_dict(lane.metric), lane.binding and tuple(lane.binding), lane.snapshot())
            for lane in self.lanes.values()
        ]
        return {"offers": offers, "lanes": lanes}

    def restore(self, stored: Any, version: int, now: float) -> None:
        offers, lanes = fields_of(stored, "catalog", offers=list, lanes=list)
        for options, binding, state in lanes:
            lane = self._lane_for(from_dict(options, self._protocols), now)
            if binding is not None:
                self._bind(lane, Binding(*map(int, binding)), now)
            lane.restore(state, version)
            self.active[lane] = None
        for options, binding, configured in offers:
            metric = from_dict(options, self._protocols)
            self._offers[metric.name] = Offered(metric, Binding(*map(int, binding)), configured)
        self._offers_hold = True

    def _lane_for(self, metric: Metric, now: float) -> Lane:
        lane = self.lanes.get(identity(metric))
        if lane is None:
            sliding = replicated_protocol_of(metric) is not None
            lane = SlidingLane(metric, self._slots) if sliding else PanedLane(metric, self._rng, self.queues)
            self.lanes[identity(metric)] = lane
            if self._offers_hold and (offered := self._offer_of(lane)) is not None:
                self._bind(lane, offered.binding, now)
        return lane

    def _offer_of(self, lane: Lane) -> Offered | None:
        offered = self._offers.get(lane.metric.name)
        return offered if offered is not None and identity(offered.metric) == identity(lane.metric) else None

    def _follow(self, lane: Lane, now: float) -> None:
        """Bring a lane into line with the offer of its name."""
        successor = self._offers.get(lane.metric.name)
        if (offered := self._offer_of(lane)) is not None:
            self._bind(lane, offered.binding, now)
        elif lane.serial is not None:
            if successor is None and isinstance(lane, PanedLane):  # its number is void, and a verdict will bring one
                lane.unbind()
        elif successor is None:
            self._close(lane, NO_SUCH_METRIC)
        elif lane.binding is None or lane.binding.generation < successor.binding.generation:
            heir = self._lane_for(successor.metric, now)
            if isinstance(lane, PanedLane) and isinstance(heir, PanedLane) and _alike(lane.metric, heir.metric):
                lane.pass_queue(heir)
                self.active[heir] = None
            self._close(lane, CHANGED)

    def _bind(self, lane: Lane, binding: Binding, now: float) -> None:
        if lane.binding is not None and self._numbered.get(lane.binding.number) is lane:
            del self._numbered[lane.binding.number]
        lane.bind(binding, now)
        if lane.refused:
            lane.refused = False
            lane.trouble = ""
        self._numbered[binding.number] = lane
        self.active[lane] = None
        for admitted in self._admitted.pop(binding.number, ()):
            self.hear_admitted(admitted)

    def _refuse(self, lane: Lane, trouble: str) -> None:
        self.give_up(lane.metric.name, trouble, lane.discard())
        lane.unbind()
        lane.refused = True
        lane.trouble = trouble

    def _close(self, lane: Lane, trouble: str) -> None:
        """Recorders that still hold it look the name up again, as the revision has changed."""
        self._refuse(lane, trouble)
        self.given_up += lane.losses.ever_dropped
        self.active.pop(lane, None)
        del self.lanes[identity(lane.metric)]
        self._numbered = {number: other for number, other in self._numbered.items() if other is not lane}

    def _made(self, offer: Offer, *, strict: bool) -> Offered | None:
        if offer.binding is None:
            return None
        try:
            return Offered(_metric(pack(offer.options), self._protocols), offer.binding, offer.configured)
        except ConfigError as error:
            if strict:
                raise ConfigError(f"cannot track the coordinator's metrics: {error} (see protocols=)") from None
            log.info("this site cannot track one of the coordinator's metrics", metric=offer.name, cause=str(error))
            return None


@lru_cache(maxsize=limits.METRICS)
def _metric(options: bytes, protocols: tuple[Protocol, ...]) -> Metric:
    """The thousands of sites of a swarm hold one copy between them."""
    return from_dict(unpack(options), protocols)


def _alike(old: Metric, new: Metric) -> bool:
    """Whether batches that were queued for one fit the other."""
    return (old.kind, old.by, pane_seconds(old)) == (new.kind, new.by, pane_seconds(new))


def _sendable(text: str, chars: int) -> str:
    return text[:chars].encode(errors="replace").decode()
