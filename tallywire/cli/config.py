"""Metrics from flags or from a TOML file."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..core.metrics import KINDS, Metric, checked, from_dict
from ..errors import ConfigError

EVENTS = "events"  # the count of rows, which is always tracked

# Options that can be given once for all metrics.
_SHARED = (
    *("eps", "delta", "method", "horizon", "tail", "precision"),
    *("over", "window", "panes", "time", "by", "max_labels"),
)

# A metric that has its own window of one sort does not take the shared options of the other.
_DISPLACED = {"over": ("window", "time"), "window": ("over",)}


class Configuration(NamedTuple):
    """The metrics always begin with `EVENTS`."""

    metrics: tuple[Metric, ...]
    sites: int | None = None
    given: bool = True  # False if there was no metric flag and no file


def from_flags(columns: Mapping[str, Sequence[str]], options: Mapping[str, Any]) -> Configuration:
    """`columns` holds the `[NAME=]COLUMN` arguments by kind. `options` apply to every metric."""
    described: dict[str, dict[str, Any]] = {}
    for kind, arguments in columns.items():
        for argument in arguments:
            name, named, column = argument.partition("=")
            if name in described or name == EVENTS:
                raise ConfigError(f"two metrics would be named {name!r}; name one with NAME={column or name}")
            described[name] = {"kind": kind, "column": column if named else name, "weight": options.get("weight")}
    if options.get("weight") and not described:
        raise ConfigError("--weight needs a --top, --quantiles or --count to apply to")
    if "over" in options and "window" in options:
        raise ConfigError("--over cannot be combined with --window; give one sliding window, or separate panes")
    if "panes" in options and not options.keys() & {"window", "over"}:
        raise ConfigError("--panes needs --window or --over")
    if "time" in options and "window" not in options:
        raise ConfigError("--time needs --window" + ", since --over goes by arrival time" * ("over" in options))
    for option in ("tail", "precision"):
        if option in options and "over" not in options and options.get("method") != "mirror":
            raise ConfigError(f"--{option} needs --over or --method mirror")
    _give_units(described, options.get("unit", ()))
    metrics = _metrics(described, {key: options[key] for key in _SHARED if key in options})
    return Configuration(metrics, given=bool(described or options))


def _give_units(described: Mapping[str, dict[str, Any]], arguments: Sequence[str]) -> None:
    """`UNIT` is for every metric that has values, and `NAME=UNIT` for one, whichever comes first."""
    measured = [name for name, table in described.items() if KINDS[table["kind"]].traits.column == "number"]
    for argument in sorted(arguments, key=lambda argument: "=" in argument):
        name, named, unit = argument.rpartition("=")
        if not measured or (named and name not in measured):
            raise ConfigError(f"--unit {argument} needs a --quantiles {'of that name' if named else 'to apply to'}")
        for chosen in [name] if named else measured:
            described[chosen]["unit"] = unit


def from_file(path: Path) -> Configuration:
    try:
        document = tomllib.loads(_text(path.read_bytes()))
        for key in document:
            if key not in ("sites", "metrics", *_SHARED):
                raise ConfigError(f"unknown key {key!r}; the keys are sites, metrics, {', '.join(_SHARED)}")
        described = document.get("metrics", {})
        if not isinstance(described, dict) or not all(isinstance(table, dict) for table in described.values()):
            raise ConfigError("give each metric a table of its own, such as [metrics.latency]")
        shared = {key: document[key] for key in _SHARED if key in document}
        return Configuration(_metrics(described, shared), document.get("sites"))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not in UTF-8; save it as that") from None
    except (tomllib.TOMLDecodeError, ConfigError) as error:
        raise ConfigError(f"{path}: {error}") from None


def read_token(path: Path | None) -> str | None:
    if path is None:
        return None
    try:
        token = _text(path.read_bytes()).strip()
    except (OSError, UnicodeDecodeError) as error:
        raise ConfigError(f"cannot read the token in {path}: {getattr(error, 'strerror', 'it is not text')}") from None
    if not token:
        raise ConfigError(f"the token file {path} is empty")
    return token


def _text(data: bytes) -> str:
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def _metrics(described: Mapping[str, Mapping[str, Any]], shared: Mapping[str, Any]) -> tuple[Metric, ...]:
    tables = {**described, EVENTS: {"kind": "count", **described.get(EVENTS, {})}}
    if tables[EVENTS]["kind"] != "count":
        raise ConfigError(f"{EVENTS!r} is the count of rows; give your metric another name")
    names = dict.fromkeys([EVENTS, *tables])
    return checked(from_dict({**_inherited(tables[name], shared), **tables[name], "name": name}) for name in names)


def _inherited(table: Mapping[str, Any], shared: Mapping[str, Any]) -> dict[str, Any]:
    unwanted = [option for own, options in _DISPLACED.items() if own in table for option in options]
    return {option: value for option, value in shared.items() if option not in unwanted}
