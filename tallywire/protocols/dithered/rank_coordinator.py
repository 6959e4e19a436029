"""The coordinator's half of a `dithered` rank. rank.py describes the protocol."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...limits import TOTAL
from ..base import Broadcast, CoordinatorProtocol, Effects, Message, Setting
from ..reading import EXACT, Reading
from ..shapes import Shape, check_step, integers, positives, reals
from ..shared.extent import RANK_SHAPES
from ..shared.folding import FoldedPoints
from ..shared.forwarding import total_mass
from ..shared.noise import martingale
from ..shared.points import Group
from ..shared.turnover import Turnover
from .count import BOUND, CROWDED, NEWER_KINDS
from .plans import FORWARD, WIDEST_FAN, Plan, budget
from .rank import LEFT, NODES, PARTIAL, RUNS, SAMPLES, SUMMARIES


class OpenRuns(NamedTuple):
    """Sums over some sites of the run that each may be in the middle of."""

    slack: int = 0  # stride − 1
    squares: int = 0  # stride²

    def plus(self, strides: Sequence[int]) -> "OpenRuns":
        """With runs of these strides as well."""
        return OpenRuns(self.slack + sum(strides) - len(strides), self.squares + sum(stride**2 for stride in strides))


class RankCoordinator(CoordinatorProtocol):
    """Keeps the final values as points, and each site's open samples apart until their summary replaces them."""

    shapes = {
        **RANK_SHAPES,
        RUNS: Shape((positives,)),
        NODES: Shape((positives, positives, positives)),
        SAMPLES: Shape((reals,), repeats=True),
        SUMMARIES: Shape((reals,), repeats=True),
        PARTIAL: Shape((reals,), repeats=True),
        LEFT: Shape((integers,)),
    }
    newer_kinds = NEWER_KINDS
    stored = ("points", "plans", "samples", "ahead", "least", "closed", "forgotten", "surplus", "due", "turnover")
    plans: dict[int, Plan]  # of the sites that no longer forward
    samples: dict[int, list[float]]  # of each site's open node
    ahead: dict[int, int]  # what a site's open samples add to the lower bound, or its last one takes off
    least: int  # their sum; with the weight of `points`, a sure lower bound on n
    closed: int  # the squared sizes of the terms that are final
    forgotten: OpenRuns  # of the sites that departed without handing over
    surplus: int  # of the sites that handed over
    due: int  # the lower bound at which the next round starts

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting, rng)
        self._ladder = budget(setting).ladder
        self.points = FoldedPoints(setting.eps)
        self.plans = {}
        self.samples = {}
        self.ahead = {}
        self.least = 0
        self.closed = 0
        self.forgotten = OpenRuns()
        self.surplus = 0
        self.due = self._ladder.at(0)
        self.turnover = Turnover(setting)

    def check(self, site: int, messages: Sequence[Message]) -> None:
        super().check(site, messages)
        stride, fan, _ = self.plans.get(site, FORWARD)
        held = len(self.samples.get(site, ()))
        most = self.points.total + self.due + total_mass(messages)
        for message in messages:
            kind = message[0]
            size = len(message) - 1
            if kind in (RUNS, NODES):
                stride, fan, _ = Plan(*message[1:])
                check_step(stride, most)
                if held or fan > WIDEST_FAN:
                    raise ValueError("impossible round: a new plan inside a node, or too wide a node")
            elif kind in (SAMPLES, SUMMARIES, PARTIAL):
                most += size * stride
                held = held + size if kind == SAMPLES and fan > 1 else 0
                fits = {SAMPLES: held <= fan, SUMMARIES: fan > 1 and not size % fan, PARTIAL: 2 <= size <= fan}
                if stride == 1 or not fits[kind]:
                    raise ValueError("these values do not fit the site's plan")
            elif kind == LEFT:
                if stride == 1 or abs(message[1]) >= 2 * stride:
                    raise ValueError("this surplus does not fit the site's plan")
                stride, fan, _ = FORWARD
                held = 0

    def on_message(self, site: int, message: Message) -> Effects:
        kind = message[0]
        if kind in (RUNS, NODES):
            self.plans[site] = Plan(*message[1:])
            self._lead(site, 0)
        elif kind in (SAMPLES, SUMMARIES, PARTIAL):
            self._add(site, kind, message[1:])
        elif kind == LEFT:
            self._lead(site, -message[1])
            self.surplus += message[1]
            self._retire(site, unsampled_run=message[1] < 0)
        else:
            self.points.take(message)
        self._fold()
        out = [Broadcast((CROWDED,))] if self.turnover.crowds(site) else []
        least = self.points.total + self.least
        if self.due <= least and self.due <= TOTAL:
            self.due = self._ladder.at(self._ladder.rung(least) + 1)
            out.append(Broadcast((BOUND, min(least, TOTAL))))
        return out

    def on_forget(self, site: int) -> None:
        if site in self.plans:
            stride = self.plans[site].stride
            self.forgotten = self.forgotten.plus([stride])
            self.least -= len(self.samples.get(site, ())) * stride  # which `points` is about to count
            self._retire(site, unsampled_run=True)
        self.turnover.leave(site)
        self._fold()

    def reading(self) -> Reading:
        groups = [Group(samples, self.plans[site].stride) for site, samples in self.samples.items()]
        values, weights = self.points.joined(groups)
        count = self.points.total + sum(group.total for group in groups) - self.surplus
        count_error = error = EXACT
        if self.plans or self.closed:
            live = OpenRuns().plus([plan.stride for plan in self.plans.values()])
            slack = live.slack + self.forgotten.slack
            least = self.points.total + self.least
            squares = self.closed + live.squares + sum(group.total * group.weight for group in groups)
            error = martingale(squares / 4, self.setting, least, count + slack)
            if slack:
                runs = live.squares + self.forgotten.squares
                count_error = martingale(runs / 4, self.setting, least, count + slack, sure=slack)
        error = error.widened(self.points.error)
        extent = () if error is EXACT else self.points.extent
        return Reading(count, count_error, values=values, weights=weights, error=error, extent=extent)

    def _add(self, site: int, kind: int, values: Sequence[float]) -> None:
        plan = self.plans[site]
        if kind == SAMPLES and plan.fan > 1:
            samples = self.samples.setdefault(site, [])
            samples += values
            self._lead(site, (len(samples) - 1) * plan.stride + 1)
            return
        self.samples.pop(site, None)
        self.points.add(values, plan.stride)
        self.closed += -(-len(values) // plan.fan) * plan.closed
        # A sample may come with the first arrival of its run, and a partial summary may be up to two runs ahead.
        self._lead(site, {SUMMARIES: 0, SAMPLES: 1 - plan.stride, PARTIAL: -2 * plan.stride}[kind])

    def _lead(self, site: int, ahead: int) -> None:
        self.least += ahead - self.ahead.get(site, 0)
        self.ahead[site] = ahead

    def _retire(self, site: int, *, unsampled_run: bool) -> None:
        """Make a site's open samples final, with the term of a run that has begun but sent no sample."""
        stride = self.plans.pop(site).stride
        samples = self.samples.pop(site, [])
        self.points.add(samples, stride)
        self.closed += (len(samples) + unsampled_run) * stride**2
        self.ahead.pop(site, None)

    def _fold(self) -> None:
        if self.turnover.churning:
            self.points.fold()
