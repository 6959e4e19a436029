"""What `Simulation`, `Swarm` and a coordinator have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Unpack

from ..metrics import Metric
from ..wire.keys import Traffic
from .engine import Engine
from .pacing import at_once, cooperatively
from .report import Reporter
from .request import QUANTILES, ReportOptions, plain_request
from .view import View


class Answers(ABC):
    """`answers["name"]` is a `View` of that metric, and raises `UnknownMetric` if there is none."""

    _engine: Engine

    def __getitem__(self, name: str) -> View:
        reader = self._engine.reader
        return View(reader.metric(name), self._engine.answer, reader.metric)

    def __contains__(self, name: object) -> bool:
        return any(metric.name == name for metric in self.metrics)

    @property
    def metrics(self) -> Sequence[Metric]:
        """All that are tracked now."""
        return self._engine.reader.metrics()

    @property
    @abstractmethod
    def traffic(self) -> Traffic:
        """What the links of all sites have carried."""

    def report(
        self,
        top: int = 10,
        quantiles: Sequence[float] | None = QUANTILES,
        last: int | None = None,
        **options: Unpack[ReportOptions],
    ) -> dict[str, Any]:
        """Every metric's answers, as the document that `--json` prints.

        top, quantiles: how many items, and which shares. By default a `mirror` or sliding rank also has 0.999.
        last: only so many of the newest panes, of the metrics that have a window.
        metrics: only those of these names.
        label, where, site, age, at: narrow each metric as a view's `label`, `where`, `site` and `pane` do.
            A metric that has no such part is left out.
        by_site: add each site's own answers, for the metrics that keep them apart.
        rates: add the rate of every metric, not only of those with `over`.
        most_labels: list only so many of a metric's labels, those with the most elements.

        Raises `UnknownMetric` or `InvalidValue`.
        """
        reporter = Reporter(self._engine, plain_request(top, quantiles, last, options), limited=False)
        return at_once(reporter.steps(self.traffic, self.metrics))


def engine_of(answers: Answers) -> Engine:
    """For the servers of the wire and of HTTP."""
    return answers._engine


async def served_report(
    answers: Answers,
    top: int = 10,
    quantiles: Sequence[float] | None = QUANTILES,
    last: int | None = None,
    **options: Unpack[ReportOptions],
) -> dict[str, Any]:
    """`report` for a request from outside: within the limits, and with pauses in which the loop goes on."""
    reporter = Reporter(answers._engine, plain_request(top, quantiles, last, options), limited=True)
    return await cooperatively(reporter.steps(answers.traffic, answers.metrics))
