"""The options that every kind of metric has, and what follows from them."""

from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any, ClassVar

from ..errors import ConfigError
from ..limits import DELTA_MAX, DELTA_MIN, EPS_MAX, EPS_MIN, LABELS, PANES, TOTAL
from ..protocols.base import Protocol, Setting
from ..protocols.mirror import limits as mirror_limits
from ..protocols.paned import paned
from ..protocols.sliding import SlidingProtocol, SlidingSetting
from . import limits
from .elements import shown
from .kind import Kind
from .options import check_name, names_of_labels, seconds, whole, within


@dataclass(frozen=True)
class Metric:
    """What to track, and how well. This is the base of `Count`, `Frequency`, `Rank` and `Distinct`.

    name: what sites record it under and queries ask for.
    eps: the error, as a share of the number of elements.
    delta: the chance that one query misses it.
    method: `dithered` (the default), `mirror` (the default with `over`), `randomized`, `deterministic`,
        `sampling`, `exact`, or your own `Protocol`.
    horizon: make the guarantee hold at all times together, up to this many elements.
    over: the length of a sliding window by arrival time, in seconds, as a timedelta, or as text such as "5m".
        The error is a share of the whole window. It excludes `window` and `time`.
    window: the length of one time pane, given in the same way. Each pane is within eps of itself.
    panes: the number of steps in which `over` slides, or of panes that `window` keeps.
    time: the name of the event's own time, for `window`. Without it, panes go by arrival time.
    by: the name of a label, or several. Each value, or combination of values, has answers of its own.
    max_labels: how many of those are kept apart. The others are counted together, as the overflow.
    tail: for a `mirror` rank, the error is also at most this share of the elements above.
    precision: for a `mirror` rank, the relative error of a value.
    unit: that of a rank's values, such as "s", "ms" or "bytes". Durations are converted to a unit of time.
    description: a sentence for the page and for Prometheus.
    column, weight: the columns in which files supply the elements and their weights.

    Raises `ConfigError` for an option that cannot work.
    """

    kind: ClassVar[str]
    traits: ClassVar[Kind]

    name: str
    eps: float = 0.01
    delta: float = 0.01
    method: str | Protocol = ""
    _: KW_ONLY
    horizon: int | None = None
    window: float | str | timedelta | None = None
    panes: int = 5
    time: str | None = None
    by: str | tuple[str, ...] | None = None
    max_labels: int = 100
    column: str | None = None
    weight: str | None = None
    over: float | str | timedelta | None = None
    tail: float = 0.1
    precision: float = 0.01
    unit: str | None = None
    description: str | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "a metric's name")
        for option in ("time", "column", "weight", "unit"):
            if getattr(self, option) is not None:
                check_name(getattr(self, option), f"`{option}` of {self.name!r}")
        if self.description is not None:
            check_name(self.description, f"`description` of {self.name!r}", limits.DESCRIPTION_CHARS)
        for option, value in _plain_options(self).items():
            object.__setattr__(self, option, value)
        if self.over is not None:
            _check_sliding(self)
        elif self.time is not None and self.window is None:
            raise ConfigError(f"{self.name!r} has an event time but no window")


def _plain_options(metric: Metric) -> dict[str, Any]:
    return {
        "eps": within(metric.eps, EPS_MIN, EPS_MAX, "eps"),
        "delta": within(metric.delta, DELTA_MIN, DELTA_MAX, "delta"),
        "method": _plain_method(metric),
        "horizon": None if metric.horizon is None else whole(metric.horizon, TOTAL, "horizon"),
        "window": None if metric.window is None else seconds(metric.window, "window"),
        "panes": whole(metric.panes, PANES, "panes"),
        "by": names_of_labels(metric.by),
        "max_labels": whole(metric.max_labels, LABELS, "max_labels"),
        "over": None if metric.over is None else seconds(metric.over, "over"),
        "tail": within(metric.tail, mirror_limits.TAIL_MIN, mirror_limits.TAIL_MAX, "tail"),
        "precision": within(metric.precision, mirror_limits.PRECISION_MIN, mirror_limits.PRECISION_MAX, "precision"),
    }


def _plain_method(metric: Metric) -> str | Protocol:
    kind = kind_of(metric)
    method = "" if metric.method is None else metric.method
    if isinstance(method, Protocol):
        return method
    if not isinstance(method, str) or method not in ("", *kind.synonyms, *kind.paned, *kind.sliding):
        choices = ", ".join((*kind.paned, *kind.sliding))
        raise ConfigError(f"unknown method {shown(method)}; choose from {choices}")
    if method and method not in kind.synonyms:
        return method
    return kind.default_method if metric.over is None else next(iter(kind.sliding), "exact")


def _check_sliding(metric: Metric) -> None:
    name = repr(metric.name)
    if metric.window is not None:
        raise ConfigError(f"{name} has both over= and window=; give one sliding window, or separate panes")
    if metric.time is not None:
        raise ConfigError(f"over= goes by arrival time, so {name} cannot have time=; use window= for event time")
    methods = (*kind_of(metric).sliding, "exact")
    if metric.method not in methods:
        raise ConfigError(
            f"over= takes the method {' or '.join(methods)}, not {method_name(metric)}; with that one, use window="
        )
    if metric.method != "exact" and metric.panes > mirror_limits.PANES:
        raise ConfigError(f"over= slides in at most {mirror_limits.PANES} panes, not {metric.panes:,}")
    if pane_seconds(metric) < limits.SHORTEST_PANE:
        raise ConfigError(f"the panes of {name} would be shorter than {limits.SHORTEST_PANE} s; give fewer")


def kind_of(metric: Metric) -> Kind:
    try:
        return metric.traits
    except AttributeError:
        raise ConfigError("a Metric has no kind; use Count, Frequency, Rank or Distinct") from None


def method_name(metric: Metric) -> str:
    return metric.method if isinstance(metric.method, str) else metric.method.name


def pane_seconds(metric: Metric) -> float:
    """The length of a pane, or 0 without a window."""
    if isinstance(metric.over, float):
        return metric.over / metric.panes
    return metric.window if isinstance(metric.window, float) else 0.0


def protocol_of(metric: Metric, sites: int) -> tuple[Protocol, Setting]:
    """The protocol that runs for each label and pane."""
    kind = kind_of(metric)
    setting = Setting(metric.eps, delta_at_one_time(metric), sites)
    if isinstance(metric.method, Protocol):
        return metric.method, setting
    if metric.method in kind.sliding:
        return paned(kind.sliding[metric.method], _sliding_setting(metric)), setting
    return kind.paned[metric.method](all_times=bool(metric.horizon)), setting


def sliding_protocol_of(metric: Metric) -> tuple[SlidingProtocol, SlidingSetting] | None:
    """The protocol that covers all panes of a label at once, or None if each pane has a protocol of its own."""
    sliding = kind_of(metric).sliding
    if metric.window or not isinstance(metric.method, str) or metric.method not in sliding:
        return None
    return sliding[metric.method], _sliding_setting(metric)


def delta_at_one_time(metric: Metric) -> float:
    """A horizon is a union bound over all its times."""
    return metric.delta / (metric.horizon or 1)


def _sliding_setting(metric: Metric) -> SlidingSetting:
    panes = metric.panes if metric.over else 1
    return SlidingSetting(metric.eps, delta_at_one_time(metric), panes, metric.tail, metric.precision)
