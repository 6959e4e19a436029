"""StatsD samples to a site's recorders."""

import math
import random
from typing import NamedTuple

from ..._log import log
from ...actors.site.connect import Site
from ...errors import ConfigError, InvalidValue
from ...inputs import Sample, parse_statsd
from ...inputs.statsd import SampleKind
from ...limits import WEIGHT
from ...metrics import Distinct, Metric, kind_of
from ...site.recorder import Recorder
from ..config import EVENTS
from . import limits
from .auto import Auto
from .job import Targets
from .routes import NOTHING, Route, route_for
from .untracked import Untracked

# DogStatsD clients report on themselves under this name, among the application's samples.
_TELEMETRY = "datadog.dogstatsd.client."

_UNSUPPORTED = ("gauge", "event", "service check")


class _Plan(NamedTuple):
    """What is done with the samples of one name and kind. `unread` is the cause to give if no metric takes one."""

    routes: list[tuple[Route, Recorder]]
    unread: str


class SampleFeeder:
    """Records each sample in every metric that reads it, and accounts for those that none does."""

    def __init__(self, site: Site, targets: Targets, auto: Auto | None, untracked: Untracked) -> None:
        self._site = site
        self._targets = targets
        self._auto = auto
        self._untracked = untracked
        self._plans: dict[tuple[str, SampleKind], _Plan] = {}
        self._automatic: dict[str, Metric] = {}
        self._tag_sources: dict[str, str] = {}
        self._warned: set[str] = set()
        self._random = random.Random()

    def forget_metrics(self) -> None:
        """Call this when the coordinator's metrics may have changed."""
        self._plans.clear()

    def feed(self, datagram: bytes) -> None:
        samples, bad = parse_statsd(datagram)
        for name in bad:
            self._untracked.add(name, "bad lines")
        for sample in samples:
            plan = self._plans.get((sample.name, sample.kind)) or self._plan(sample.name, sample.kind)
            is_read = False
            for route, recorder in plan.routes:
                is_read |= self._record(sample, route, recorder)
            if not is_read:
                name = f"{_TELEMETRY}*" if sample.name.startswith(_TELEMETRY) else sample.name
                self._untracked.add(name, plan.unread)

    def _record(self, sample: Sample, route: Route, recorder: Recorder) -> bool:
        """Whether the metric read the sample. To be one of all the events is not to be read."""
        element = route.pick(sample)
        if element is NOTHING:
            return False
        try:
            weight = self._whole((sample.value if route.value_is_weight else 1) / sample.rate)
            recorder.observe(element, weight, route.label(sample))
        except InvalidValue:
            self._untracked.add(sample.name, f"samples that {route.metric.name!r} could not take")
        if route.tag is not None and self._tag_sources.setdefault(route.metric.name, sample.name) != sample.name:
            self._warn_of_shared_tag(route, sample.name)
        return route.by_name or route.metric.name != EVENTS

    def _whole(self, events: float) -> int:
        """Round at random, so that a sample rate such as 0.3 adds no bias."""
        if events == 1:
            return 1
        if not 0 <= events <= WEIGHT:
            raise InvalidValue("out of range")
        whole = round(events)
        return whole if math.isclose(events, whole) else math.floor(events + self._random.random())

    def _plan(self, name: str, kind: SampleKind) -> _Plan:
        if len(self._plans) >= limits.REMEMBERED_ROUTES:
            self._plans.clear()
        if kind in _UNSUPPORTED:
            plan = _Plan([], f"{kind}s, which are not supported")
        elif name.startswith(_TELEMETRY):
            plan = _Plan(self._routes(name, kind, only_by_name=True), "samples of the client's own telemetry")
        else:
            plan = _Plan(self._routes(name, kind, only_by_name=False), f"{kind}s that no metric reads (see --auto)")
            if self._auto is not None and not any(route.by_name for route, _ in plan.routes):
                plan = self._with_own_metric(plan, self._auto, name, kind)
        self._plans[name, kind] = plan
        return plan

    def _routes(self, name: str, kind: SampleKind, *, only_by_name: bool) -> list[tuple[Route, Recorder]]:
        metrics = {metric.name: metric for metric in self._targets.current()}
        # A metric that an application declared takes only the samples that it names. --auto declares its own.
        declared = [] if self._auto else [metric for metric in self._site.metrics if metric.name not in metrics]
        found = [route_for(metric, name, kind, only_by_name=only_by_name) for metric in metrics.values()]
        found += [route_for(metric, name, kind, only_by_name=True) for metric in declared]
        routes = [route for route in found if route is not None]
        for route in routes:
            if kind == "timer" and kind_of(route.metric).column == "number" and route.metric.unit is None:
                self._warn(route.metric, "has no unit, so timers stay in milliseconds; give it one to convert them")
        return [(route, self._site[route.metric.name]) for route in routes]

    def _with_own_metric(self, plan: _Plan, auto: Auto, name: str, kind: SampleKind) -> _Plan:
        if name not in self._automatic and len(self._automatic) >= auto.limit:
            return plan._replace(unread=f"samples past the --auto-limit of {auto.limit:,} metrics")
        try:
            metric = auto.metric_for(name, kind)
            known = [*self._targets.current(), self._automatic.get(name, metric)]
            if any(other.name == name and other is not metric and other != metric for other in known):
                return plan._replace(unread=f"{kind}s whose name belongs to another kind of metric")
            recorder = self._site.track(metric)
        except ConfigError:
            return plan._replace(unread="samples for which no metric could be declared")
        self._automatic[name] = metric
        route = route_for(metric, name, kind)
        return plan if route is None else plan._replace(routes=[*plan.routes, (route, recorder)])

    def _warn_of_shared_tag(self, route: Route, name: str) -> None:
        if route.metric.name not in self._warned and not isinstance(route.metric, Distinct):
            first = self._tag_sources[route.metric.name]
            advice = f"to count only one of them, give the column as '{first}:{route.tag}'"
            self._warn(route.metric, f"counts the tag {route.tag!r} of both {first!r} and {name!r}; {advice}")

    def _warn(self, metric: Metric, sentence: str) -> None:
        if metric.name not in self._warned:
            self._warned.add(metric.name)
            log.warning(f"StatsD: {metric.name!r} {sentence}")
