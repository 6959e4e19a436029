"""What the page draws. This document belongs to the page and may change in any release; programs use `/api`."""

import json
import math
import time
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import anyio

from .. import limits
from .._log import log
from ..actors.serve import CoordinatorServer
from ..core.answers.pacing import at_once, cooperatively
from ..core.answers.part import Part
from ..core.answers.queries import result_of, shaped, suits
from ..core.answers.report import Reporter, chosen_metrics, plain_request, served_report, spelt
from ..core.metrics import Metric, pane_seconds
from ..core.scope import WHOLE, Scope
from ..errors import InvalidValue, UnknownMetric
from ..outputs import figures, notes
from ..outputs.figures import Document
from ..outputs.text import printable, shown
from . import page_card
from .history import History, Sample
from .page_choices import Choices

_TOP = 8
_CURVE = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999)
_TEXT_CHARS = 300


class _Wanted(NamedTuple):
    """A metric on the page, and the part of it that is shown."""

    metric: Metric
    scope: Scope

    @property
    def key(self) -> Hashable:
        """A name that now means something else starts a new history."""
        metric = self.metric
        return metric.name, metric.kind, metric.unit, metric.over, metric.window, self.scope


class Page:
    """Answers the page's requests, and keeps its history while nobody looks."""

    def __init__(self, coordinator: CoordinatorServer) -> None:
        self._coordinator = coordinator
        self._reader = coordinator.core.reader
        self._history = History()

    async def keep_history(self) -> None:
        """Run until cancelled."""
        while True:
            started = time.process_time()
            for metric in self._listed()[: limits.PAGE_METRICS]:
                try:
                    await self._report(_Wanted(metric, WHOLE), in_detail=False)
                except Exception as error:  # it may be gone by now, and a custom protocol must not end the server
                    log.debug("cannot sample a metric for the page", metric=metric.name, cause=repr(error))
            await anyio.sleep(max(limits.SAMPLE_SECONDS, (time.process_time() - started) / limits.SAMPLING_SHARE))

    async def data(self, choices: Choices) -> dict[str, Any]:
        """A choice can outlive what it names. The page then says so, and still offers to undo it."""
        refusals = []
        wanted = []
        try:
            wanted = self._wanted(choices)
        except (InvalidValue, UnknownMetric) as error:
            refusals.append(str(error))
        report = self._without_metrics()
        cards = []
        for metric, scope in wanted[: limits.PAGE_METRICS]:
            try:
                one = _Wanted(metric, scope._replace(**choices.period(metric.name)._asdict()))
                own = await self._report(one, in_detail=True)
                cards.append(await self._card(one, own["metrics"][metric.name], choices))
            except (InvalidValue, UnknownMetric) as error:
                refusals.append(str(error))
                continue
            report["metrics"] |= own["metrics"]
            if not choices.filters():  # the bytes that were sent are those of all elements
                report["traffic"]["forwarding_bytes"] += own["traffic"]["forwarding_bytes"]
        problems = [f"Cannot show this: {printable(refusal)}." for refusal in dict.fromkeys(refusals)]
        steps = [] if wanted or refusals else notes.connecting_steps(self._coordinator.url)
        now = self._reader.clock()
        return {
            "filters": choices.filters(),
            "problems": problems + notes.problem_lines(report),
            "welcome": [step._asdict() for step in steps],
            "metrics": dict(enumerate(cards)),  # a list would be encoded without a pause
            "others": [(metric.name, shown(metric.name)) for metric, _ in wanted[limits.PAGE_METRICS :]],
            "history": {"now": now, "oldest": now - limits.HISTORY_SECONDS, "is_whole": choices.since is None},
            "sites": _sites(report),
            "traffic": list(notes.traffic_lines(report).items()),
        }

    def _listed(self) -> list[Metric]:
        """Percentiles first, since they tell of trouble."""
        with self._reader.lock:
            listed = [metric for metric in self._reader.metrics() if not self._is_hidden(metric)]
        return sorted(listed, key=lambda metric: not suits(metric, "quantile"))

    def _is_hidden(self, metric: Metric) -> bool:
        if metric.name != figures.AUTOMATIC:
            return False
        return figures.is_unused_automatic(metric.name, self._reader.status(metric.name)._asdict())

    def _wanted(self, choices: Choices) -> list[tuple[Metric, Scope]]:
        metrics = self._listed() if choices.metric is None else self._reader.metrics()
        return chosen_metrics(plain_request(0, None, None, choices.narrowed()), metrics)

    async def _report(self, wanted: _Wanted, *, in_detail: bool) -> Document:
        """Of one metric. Its figures also go into the history."""
        metric, scope = wanted
        report = await served_report(
            self._coordinator.engine,
            self._coordinator.traffic,
            _TOP if in_detail else 0,
            figures.SHARES,
            scope.last,
            metrics=(metric.name,),
            where=dict(scope.where),
            site=scope.site,
            at=scope.at,
            by_site=in_detail,
            rates=True,
            most_labels=limits.PAGE_LABELS if in_detail else 0,
        )
        answers: Document | None = report["metrics"].get(metric.name)
        if answers is None:
            raise UnknownMetric(f"the metric {metric.name!r} has been removed")
        self._history.add(wanted.key, Sample(self._reader.clock(), json.dumps(page_card.points(answers))))
        return report

    async def _card(self, wanted: _Wanted, answers: Document, choices: Choices) -> dict[str, Any]:
        metric = wanted.metric
        card = await cooperatively(page_card.card(metric.name, answers, choices))
        card["samples"] = self._history.since(wanted.key, -math.inf if choices.since is None else choices.since)
        if "quantiles" in answers:
            card["curve"] = page_card.curve(answers, await self._curve(wanted))
        if pane_seconds(metric):
            end = self._reader.status(metric.name).end
            window = {"seconds": pane_seconds(metric), "panes": metric.panes, "time": metric.time, "end": end}
            card["periods"] = page_card.periods(metric.name, window, not metric.over, choices.period_text(metric.name))
        return card

    async def _curve(self, wanted: _Wanted) -> dict[float, Document | None]:
        def work(part: Part) -> dict[float, Document | None]:
            return {share: spelt(shaped("quantile", result_of(part, "quantile", share))) for share in _CURVE}

        engine = self._coordinator.engine
        scope = self._reader.pinned(*wanted)
        return await cooperatively(engine.work_on(partial(engine.part, wanted.metric, scope), work))

    def _without_metrics(self) -> dict[str, Any]:
        """The rest of a report: sites, traffic and problems."""
        reporter = Reporter(self._coordinator.engine, plain_request(0, None, None, {}), limited=False)
        return at_once(reporter.steps(self._coordinator.traffic, ()))


def _sites(report: Document) -> dict[str, Any]:
    sites = sorted(report["sites"].items(), key=lambda site: (site[1] != "disconnected", site[1]))[: limits.PAGE_SITES]
    return {
        "summary": notes.sites_line(report),
        "list": [{"name": shown(name, _TEXT_CHARS), "state": state} for name, state in sites],
        "more": sum(report["site_counts"].values()) - len(sites),
        "warnings": notes.site_notes(report),
    }
