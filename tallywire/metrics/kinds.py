"""The table of kinds, and a metric's form on the wire, on disk and in TOML."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from .. import limits
from ..errors import ConfigError
from ..protocols.base import Protocol
from .base import Metric, method_name
from .count import Count
from .distinct import Distinct
from .elements import shown
from .frequency import Frequency
from .rank import Rank

#: A new kind is a file beside these four, and an entry here.
KINDS: dict[str, type[Metric]] = {kind.kind: kind for kind in (Count, Frequency, Rank, Distinct)}

# Peers of wire format 1 compare definitions and know neither of these, so they are left out at their defaults.
_NEWER_OPTIONS = ("tail", "precision")


def checked(metrics: Iterable[Metric]) -> tuple[Metric, ...]:
    """One or more metrics of known kinds and different names."""
    found = (metrics,) if isinstance(metrics, Metric) else tuple(metrics)
    if not 0 < len(found) <= limits.METRICS:
        raise ConfigError(f"give from 1 to {limits.METRICS} metrics, not {len(found)}")
    names = set()
    for metric in found:
        if not isinstance(metric, Metric) or metric.kind not in KINDS:
            *most, last = (kind.__name__ for kind in KINDS.values())
            raise ConfigError(f"expected a {', '.join(most)} or {last}, not {shown(metric)}")
        if metric.name in names:
            raise ConfigError(f"two metrics are named {metric.name!r}")
        names.add(metric.name)
    return found


def to_dict(metric: Metric) -> dict[str, Any]:
    options: dict[str, Any] = {"kind": metric.kind}
    for field in fields(metric):
        value = method_name(metric) if field.name == "method" else getattr(metric, field.name)
        if value is not None and not (field.name in _NEWER_OPTIONS and value == field.default):
            options[field.name] = value
    return options


def from_dict(options: Mapping[str, Any], protocols: Iterable[Protocol] = ()) -> Metric:
    """Raises `ConfigError`, whatever is wrong. The method may be the name of one of `protocols`."""
    if not isinstance(options, Mapping):
        raise ConfigError(f"a metric must be a table of options, not {shown(options)}")
    known = ["kind", *(field.name for field in fields(Metric))]
    for option in options:
        if option not in known:
            raise ConfigError(f"a metric has no option {shown(option)}; it has {', '.join(known)}")
    rest: dict[str, Any] = {"name": None, **options}
    kind = rest.pop("kind", None)
    if not isinstance(kind, str) or kind not in KINDS:
        raise ConfigError(f"a metric's kind must be one of {', '.join(KINDS)}, not {shown(kind)}")
    for protocol in protocols:
        if protocol.name == rest.get("method"):
            rest["method"] = protocol
    return KINDS[kind](**rest)


def described(options: Mapping[str, Any]) -> Metric:
    """`from_dict` for a query client, which needs only the name of a custom protocol, not its code."""
    metric = from_dict({**options, "method": "exact"})
    object.__setattr__(metric, "method", options.get("method"))
    return metric
