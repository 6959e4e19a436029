"""`site --statsd --auto`: a metric for each counter, timer and set."""

from dataclasses import dataclass

from .. import limits
from ..core.metrics import Metric, from_dict, to_dict
from ..errors import ConfigError
from ..inputs.statsd import SampleKind
from ..limits import METRICS

DEFAULT_OVER = "5m"

# Timers are kept in seconds, as `Recorder.time` records them and as Prometheus expects them.
_OPTIONS: dict[SampleKind, dict[str, str]] = {
    "counter": {"kind": "count"},
    "timer": {"kind": "rank", "unit": "s"},
    "histogram": {"kind": "rank"},
    "set": {"kind": "distinct"},
}
_SHARED = ("eps", "delta", "over", "panes", "by", "max_labels", "tail", "precision")


@dataclass(frozen=True)
class Auto:
    """Declare up to `limit` metrics, with the window, labels and error of `template`."""

    template: Metric | None = None
    limit: int = limits.AUTO_METRICS

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= METRICS:
            raise ConfigError(f"--auto-limit must be from 1 to {METRICS:,}, not {self.limit}")
        if self.template is not None and self.template.window is not None:
            raise ConfigError("--auto declares sliding metrics, so it takes --over and not --window")
        if self.template is not None and self.template.method not in ("dithered", "mirror", "exact"):
            raise ConfigError(f"--auto declares sliding metrics, which --method {self.template.method} cannot track")
        # A bad option is found now, and not when the first sample of some kind arrives.
        for kind in _OPTIONS:
            self.metric_for(kind, kind)

    def metric_for(self, name: str, kind: SampleKind) -> Metric:
        given = to_dict(self.template) if self.template else {}
        options = {"over": DEFAULT_OVER} | {option: given[option] for option in _SHARED if option in given}
        if given.get("method") == "exact":  # otherwise each kind has its own
            options["method"] = "exact"
        return from_dict({**options, **_OPTIONS[kind], "name": name})
