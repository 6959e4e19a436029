"""What `Simulation`, `Swarm` and a coordinator have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ..errors import InvalidValue
from ..metrics import Metric, pane_seconds
from ..wire.keys import Traffic
from .engine import Engine
from .report import QUANTILES, forwarding_bytes, metric_report
from .view import View


class Answers(ABC):
    _engine: Engine

    def __getitem__(self, name: str) -> View:
        return View(self._engine.track(name).metric, self._engine.answer)

    @property
    def metrics(self) -> Sequence[Metric]:
        return self._engine.ledger.metrics

    @property
    @abstractmethod
    def traffic(self) -> Traffic: ...

    def report(self, top: int = 10, quantiles: Sequence[float] = QUANTILES, last: int | None = None) -> dict[str, Any]:
        """Every metric's answers, as the document that `--json` prints. `last` applies to metrics with a window."""
        engine = self._engine
        metrics: dict[str, dict[str, Any]] = {}
        if last is not None and not any(metric.window for metric in self.metrics):
            raise InvalidValue("no metric has a window, so there are no last panes")
        with engine.ledger.lock:
            for track in engine.ledger.tracks:
                name = track.metric.name
                metrics[name] = metric_report(self[name], top, quantiles, last) | {"dropped": track.dropped}
                if track.metric.window:
                    begun = track.metric.time is None or track.newest is not None
                    end = (engine.stamp(name)[1] + 1) * pane_seconds(track.metric) if begun else None
                    metrics[name]["window"] |= {"end": end, "late": track.late, "late_reports": track.late_reports}
            unweighted = {metric.name: metrics[metric.name] for metric in self.metrics if metric.weight is None}
            return {
                "metrics": metrics,
                "traffic": self.traffic._asdict() | {"forwarding_bytes": forwarding_bytes(unweighted)},
                "planned_sites": engine.ledger.sites,
                "sites": self._site_states(),
                "disconnected": list(engine.disconnected()),
            }

    def _site_states(self) -> dict[str, str]:
        return {}
