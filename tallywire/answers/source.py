"""What `Simulation`, `Swarm` and a coordinator have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ..errors import InvalidValue
from ..metrics import Metric
from ..wire.keys import Traffic
from .engine import Engine
from .report import QUANTILES, forwarding_bytes, metric_report
from .view import View


class Answers(ABC):
    _engine: Engine

    def __getitem__(self, name: str) -> View:
        return View(self._engine.reader.metric(name), self._engine.answer)

    @property
    def metrics(self) -> Sequence[Metric]:
        return self._engine.reader.metrics()

    @property
    @abstractmethod
    def traffic(self) -> Traffic: ...

    def report(self, top: int = 10, quantiles: Sequence[float] = QUANTILES, last: int | None = None) -> dict[str, Any]:
        """Every metric's answers, as the document that `--json` prints. `last` applies to metrics with a window."""
        reader = self._engine.reader
        metrics: dict[str, dict[str, Any]] = {}
        if last is not None and not any(metric.window for metric in self.metrics):
            raise InvalidValue("no metric has a window, so there are no last panes")
        with reader.lock:
            for metric in self.metrics:
                name, status = metric.name, reader.status(metric.name)
                metrics[name] = metric_report(self[name], top, quantiles, last) | {"dropped": status.dropped}
                if metric.window:
                    metrics[name]["window"] |= {
                        "end": status.end,
                        "late": status.late,
                        "late_reports": status.late_reports,
                    }
            unweighted = {metric.name: metrics[metric.name] for metric in self.metrics if metric.weight is None}
            return {
                "metrics": metrics,
                "traffic": self.traffic._asdict() | {"forwarding_bytes": forwarding_bytes(unweighted)},
                "planned_sites": reader.planned_sites,
                "sites": reader.site_states(capped=True),
                "disconnected": list(reader.all_disconnected()),
            }
