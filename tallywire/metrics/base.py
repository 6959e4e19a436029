"""What to track, and how well."""

import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from typing import Any, ClassVar

from .. import limits
from ..errors import ConfigError
from ..protocols import mirror
from ..protocols.base import Protocol, Setting
from ..protocols.catalog import METHODS, built_in
from ..protocols.paned import paned
from ..protocols.shapes import text_bytes
from ..protocols.sliding import SlidingProtocol, SlidingSetting

_UNITS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Metric:
    """The base of `Count`, `Frequency` and `Rank`.

    eps: the error, as a share of the number of elements.
    delta: the chance that one query misses it.
    method: `dithered`, `randomized`, `deterministic`, `sampling`, `exact`, or your own `Protocol`.
    horizon: make the guarantee hold at all times together, up to this many elements.
    window: the length of a time pane, in seconds, as a timedelta, or as text such as "5m".
    panes: how many panes are kept.
    time: the name of the event's own time. Without it, panes go by arrival time.
    by: the name of a label. There is one answer for each of its values, up to `max_labels`.
    column, weight: the columns that files supply the elements and their weights in.
    """

    kind: ClassVar[str]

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
        if self.method in ("", None):
            object.__setattr__(self, "method", "dithered" if self.over is None else "mirror")
        for option in ("time", "column", "weight", "unit"):
            if getattr(self, option) is not None:
                check_name(getattr(self, option), f"`{option}` of {self.name!r}")
        if not isinstance(self.method, Protocol) and self.method not in (*METHODS, "mirror"):
            raise ConfigError(f"unknown method {self.method!r}; choose from {', '.join(METHODS)}")
        if self.time is not None and self.window is None:
            raise ConfigError(f"{self.name!r} has an event time but no window")
        plain = {
            "eps": _within(self.eps, limits.EPS_MIN, limits.EPS_MAX, "eps"),
            "delta": _within(self.delta, limits.DELTA_MIN, limits.DELTA_MAX, "delta"),
            "panes": whole(self.panes, limits.PANES, "panes"),
            "max_labels": whole(self.max_labels, limits.LABELS, "max_labels"),
            "horizon": None if self.horizon is None else whole(self.horizon, limits.TOTAL, "horizon"),
            "window": None if self.window is None else _seconds(self.window),
            "over": None if self.over is None else _seconds(self.over),
            "by": _label_names(self.by),
        }
        for option, value in plain.items():
            object.__setattr__(self, option, value)


class Count(Metric):
    """How many events there were."""

    kind = "count"


class Frequency(Metric):
    """How often each item occurred."""

    kind = "frequency"


class Rank(Metric):
    """How numbers are distributed: ranks and quantiles."""

    kind = "rank"


KINDS: dict[str, type[Metric]] = {kind.kind: kind for kind in (Count, Frequency, Rank)}


def check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME_CHARS or text_bytes(name) < 0:
        raise ConfigError(f"{what} must be text of 1 to {limits.NAME_CHARS} characters, not {name!r:.60}")


def whole(value: Any, most: int, what: str) -> int:
    numeric = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not numeric or not 1 <= value <= most or value % 1:
        raise ConfigError(f"{what} must be a whole number from 1 to {most:,}, not {value!r}")
    return int(value)


def _label_names(by: Any) -> str | tuple[str, ...] | None:
    names = tuple(by) if isinstance(by, tuple | list) else () if by is None else (by,)
    for name in names:
        check_name(name, "`by`")
    return names if len(names) > 1 else names[0] if names else None


def _within(value: Any, low: float, high: float, what: str) -> float:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise ConfigError(f"{what} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def _seconds(window: float | str | timedelta) -> float:
    if isinstance(window, timedelta):
        window = window.total_seconds()
    elif isinstance(window, str):
        match = re.fullmatch(r"(\d+(?:\.\d+)?) *(ms|s|m|h|d|)", window.strip())
        if not match:
            raise ConfigError(f"window must be a duration such as 30s, 5m, 1h or 1d, not {window!r}")
        window = float(match[1]) * _UNITS[match[2]]
    return _within(window, 0.01, 1e10, "window, in seconds,")


def checked(metrics: Iterable[Metric]) -> tuple[Metric, ...]:
    found = (metrics,) if isinstance(metrics, Metric) else tuple(metrics)
    if not 0 < len(found) <= limits.METRICS:
        raise ConfigError(f"give from 1 to {limits.METRICS} metrics, not {len(found)}")
    names = set()
    for metric in found:
        if not isinstance(metric, Count | Frequency | Rank):
            raise ConfigError(f"expected a Count, Frequency or Rank, not {metric!r:.60}")
        if metric.name in names:
            raise ConfigError(f"two metrics are named {metric.name!r}")
        names.add(metric.name)
    return found


def protocol_of(metric: Metric, sites: int) -> tuple[Protocol, Setting]:
    """A horizon is a union bound over all its times."""
    method = metric.method
    if method == "mirror":
        method = paned(*_mirror(metric, 1))
    protocol = built_in(method, metric.kind, all_times=bool(metric.horizon)) if isinstance(method, str) else method
    return protocol, Setting(metric.eps, metric.delta / (metric.horizon or 1), sites)


def sliding_protocol_of(metric: Metric) -> tuple[SlidingProtocol, SlidingSetting] | None:
    """The protocol that covers all panes of a label at once, or None if each pane has a protocol of its own."""
    if metric.method != "mirror" or metric.window:
        return None
    return _mirror(metric, metric.panes if metric.over else 1)


def _mirror(metric: Metric, panes: int) -> tuple[SlidingProtocol, SlidingSetting]:
    protocol = {"count": mirror.COUNT, "frequency": mirror.FREQUENCY, "rank": mirror.RANK}[metric.kind]
    return protocol, SlidingSetting(metric.eps, metric.delta, panes, metric.tail, metric.precision)


def method_name(metric: Metric) -> str:
    return metric.method if isinstance(metric.method, str) else metric.method.name


def pane_seconds(metric: Metric) -> float:
    """The length of a pane, or 0 without a window."""
    if isinstance(metric.over, float):
        return metric.over / metric.panes
    return metric.window if isinstance(metric.window, float) else 0.0


def label_names(metric: Metric) -> tuple[str, ...]:
    return (metric.by,) if isinstance(metric.by, str) else metric.by or ()


def to_dict(metric: Metric) -> dict[str, Any]:
    """The form on the wire, on disk and in TOML."""
    options = {field.name: getattr(metric, field.name) for field in fields(metric)} | {"method": method_name(metric)}
    for field in fields(metric):
        if field.name in ("tail", "precision") and options[field.name] == field.default:
            del options[field.name]  # wire format 1 has neither
    return {"kind": metric.kind} | {name: value for name, value in options.items() if value is not None}


def from_dict(options: Mapping[str, Any], protocols: Iterable[Protocol] = ()) -> Metric:
    known = ["kind", *(field.name for field in fields(Metric))]
    for option in options:
        if option not in known:
            raise ConfigError(f"a metric has no option {option!r}; it has {', '.join(known)}")
    rest = dict(options)
    kind = rest.pop("kind", None)
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError(f"a metric's kind must be one of {', '.join(KINDS)}, not {kind!r}")
    rest.setdefault("name", None)
    for protocol in protocols:
        if protocol.name == rest.get("method"):
            rest["method"] = protocol
    return KINDS[kind](**rest)
