"""Flags that several commands share.

A group of flags is a function whose parameters are the flags. `with_groups` lays them out in a
command's signature, and hands the command what the function returns.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from .. import limits
from ..client.remote import default_url
from ..core.answers.queries import time_from_text
from ..core.answers.report import ReportOptions
from ..errors import ConfigError, InvalidValue
from ..transports.base import TLS
from .config import Configuration, from_file, from_flags, read_token


def flag(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_metric = functools.partial(flag, "Metrics")
_narrowing = functools.partial(flag, "Narrowing")
_access = functools.partial(flag, "Access")

Connect = Annotated[
    str,
    typer.Option(
        metavar="URL",
        help=f"The coordinator: tcp://, tls:// or unix://. Or else $TALLYWIRE_URL, or {limits.DEFAULT_URL}.",
        default_factory=default_url,
        show_default=False,
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Insecure = Annotated[bool, _access("Listen beyond loopback without TLS and authentication.", None, "--insecure")]
State = Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the state here, and resume from it.")]
Top = Annotated[int, typer.Option(min=0, metavar="N", help="How many top items to show.")]
Quantiles = Annotated[
    list[float] | None, typer.Option("--quantile", metavar="SHARE", help="A quantile to show, such as 0.99.")
]
Last = Annotated[int | None, typer.Option(min=1, metavar="M", help="Only the last M panes of a window.")]


def _columns(text: str) -> Any:
    return _metric(text, "[NAME=]COLUMN")


def metric_flags(
    top: Annotated[list[str] | None, _columns("Track the most frequent items of a column.")] = None,
    quantiles: Annotated[list[str] | None, _columns("Track the percentiles of a column.")] = None,
    distinct: Annotated[list[str] | None, _columns("Track the number of different items of a column.")] = None,
    count: Annotated[list[str] | None, _columns("Count a StatsD counter, or the rows that have a column.")] = None,
    over: Annotated[str | None, _metric("Answer for a sliding window, such as the last 5m.", "DURATION")] = None,
    by: Annotated[list[str] | None, _metric("One answer for each value of this column; repeatable.", "COLUMN")] = None,
    max_labels: Annotated[int | None, _metric("How many values of --by are kept apart (100).", "N")] = None,
    unit: Annotated[list[str] | None, _metric("The unit of --quantiles, such as ms.", "[NAME=]UNIT")] = None,
    weight: Annotated[str | None, _metric("A row counts as often as this column says.", "COLUMN")] = None,
    window: Annotated[str | None, _metric("Keep separate time panes of this length, such as 1h.", "DURATION")] = None,
    panes: Annotated[int | None, _metric("How many panes --window keeps, or --over slides in (5).", "M")] = None,
    time: Annotated[str | None, _metric("Use this column's time for --window, not the arrival time.", "COLUMN")] = None,
    method: Annotated[
        str | None,
        _metric("dithered (the default), mirror (with --over), randomized, deterministic, sampling or exact.", "M"),
    ] = None,
    eps: Annotated[float | None, _metric("The error, as a share of all events (0.01; distinct 0.05).", "E")] = None,
    delta: Annotated[float | None, _metric("The chance that an answer misses it (0.01).", "D")] = None,
    tail: Annotated[float | None, _metric("mirror's error, as a share of the values above (0.1).", "T")] = None,
    precision: Annotated[float | None, _metric("mirror's relative error of a value (0.01).", "P")] = None,
    horizon: Annotated[int | None, _metric("Make the guarantee hold at all times, up to N events.", "N")] = None,
    config: Annotated[Path | None, _metric("Take the metrics from a TOML file instead.", "FILE")] = None,
) -> Configuration:
    given = {name: value for name, value in locals().items() if value is not None and name != "config"}
    if config is None:
        columns = {"count": count, "frequency": top, "rank": quantiles, "distinct": distinct}
        return from_flags({kind: arguments for kind, arguments in columns.items() if arguments}, given)
    if given:
        first = next(iter(given)).replace("_", "-")
        raise ConfigError(f"--{first} cannot be combined with --config; put it in the file")
    return from_file(config)


def narrowing_flags(
    metric: Annotated[list[str] | None, _narrowing("Only this metric; repeatable.", "NAME")] = None,
    label: Annotated[str | None, _narrowing("Only this label, of the metrics that have one name in --by.", "L")] = None,
    where: Annotated[list[str] | None, _narrowing("Only this value of a label; repeatable.", "NAME=VALUE")] = None,
    site: Annotated[str | None, _narrowing("Only what this site saw.", "NAME")] = None,
    pane: Annotated[str | None, _narrowing("Only one pane: 1 for the one before the newest, or a time.", "P")] = None,
) -> ReportOptions:
    options: ReportOptions = {"metrics": metric or (), "label": label, "where": _label_values(where), "site": site}
    if pane is None:
        return options
    try:
        if pane.isdecimal() and len(pane) <= len(str(limits.PANES)):  # a longer number is a Unix time
            return options | {"age": int(pane)}
        return options | {"at": time_from_text("--pane", pane)}
    except InvalidValue as error:
        raise ConfigError(f"{error}; or give an age, such as 1 for the pane before the newest") from None


def _label_values(arguments: list[str] | None) -> dict[str, str]:
    values: dict[str, str] = {}
    for argument in arguments or ():
        name, has_value, value = argument.partition("=")
        if not (name and has_value):
            raise ConfigError(f"--where takes NAME=VALUE, such as route=/search, not {argument!r:.60}")
        if values.setdefault(name, value) != value:
            raise ConfigError(f"--where gives two values for {name!r:.60}; ask for one at a time")
    return values


class Credentials(NamedTuple):
    """What `access_flags` gives."""

    token: str | None
    tls: TLS | None


def access_flags(
    token_file: Annotated[Path | None, _access("A file with the token, or else $TALLYWIRE_TOKEN.", "FILE")] = None,
    tls_cert: Annotated[Path | None, _access("Our own certificate, in PEM.", "FILE")] = None,
    tls_key: Annotated[Path | None, _access("Its private key.", "FILE")] = None,
    tls_ca: Annotated[Path | None, _access("The authority that the other side must be certified by.", "FILE")] = None,
) -> Credentials:
    tls = TLS(tls_cert, tls_key, tls_ca) if tls_cert or tls_key or tls_ca else None
    return Credentials(read_token(token_file), tls)


def with_groups(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def wrapper(**flags: Any) -> None:
            built = {name: groups[name](**{key: flags.pop(key) for key in keys}) for name, keys in members.items()}
            command(**flags, **built)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name not in groups]
        parameters = [*own, *(parameter for keys in members.values() for parameter in keys.values())]
        parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
