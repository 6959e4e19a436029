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

from ..errors import ConfigError
from ..jobs.config import Configuration, from_file, from_flags, read_token
from ..transports.base import TLS


def flag(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_metric = functools.partial(flag, "Metrics")
_access = functools.partial(flag, "Access")

Connect = Annotated[str, typer.Option(metavar="URL", help="The coordinator: tcp://, tls:// or unix://.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Insecure = Annotated[bool, _access("Listen beyond loopback without TLS and authentication.", None, "--insecure")]
State = Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the state here, and resume from it.")]
Top = Annotated[int, typer.Option(min=0, metavar="N", help="How many top items to show.")]
Quantiles = Annotated[
    list[float] | None, typer.Option("--quantile", metavar="SHARE", help="A quantile to show; 0.5, 0.9, 0.99 if none.")
]
Last = Annotated[int | None, typer.Option(min=1, metavar="M", help="Only the last M panes of a window.")]


def metric_flags(
    top: Annotated[list[str] | None, _metric("Track the most frequent items of a column.", "[NAME=]COLUMN")] = None,
    quantiles: Annotated[list[str] | None, _metric("Track the percentiles of a column.", "[NAME=]COLUMN")] = None,
    count: Annotated[
        list[str] | None, _metric("Count a StatsD counter, or the rows that have a column.", "[NAME=]COLUMN")
    ] = None,
    eps: Annotated[float | None, _metric("The error, as a share of all events (0.01).", "E")] = None,
    delta: Annotated[float | None, _metric("The chance that an answer misses it (0.01).", "D")] = None,
    method: Annotated[
        str | None, _metric("dithered (the default), randomized, deterministic, sampling or exact.", "M")
    ] = None,
    horizon: Annotated[int | None, _metric("Make the guarantee hold at all times, up to N events.", "N")] = None,
    window: Annotated[str | None, _metric("The length of a time pane, such as 30s or 1m.", "DURATION")] = None,
    panes: Annotated[int | None, _metric("How many panes are kept (5).", "M")] = None,
    time: Annotated[str | None, _metric("Use this column's time, not the arrival time.", "COLUMN")] = None,
    by: Annotated[str | None, _metric("One answer for each value of this column.", "COLUMN")] = None,
    max_labels: Annotated[int | None, _metric("How many values of --by are kept apart (100).", "N")] = None,
    weight: Annotated[str | None, _metric("A row counts as often as this column says.", "COLUMN")] = None,
    config: Annotated[Path | None, _metric("Take the metrics from a TOML file instead.", "FILE")] = None,
) -> Configuration:
    given = {name: value for name, value in locals().items() if value is not None and name != "config"}
    if config is None:
        return from_flags({"count": count or (), "frequency": top or (), "rank": quantiles or ()}, given)
    if given:
        raise ConfigError(
            f"--{next(iter(given)).replace('_', '-')} cannot be combined with --config; put it in the file"
        )
    return from_file(config)


class Credentials(NamedTuple):
    token: str | None
    tls: TLS | None


def access_flags(
    token_file: Annotated[Path | None, _access("A file with the token, or else $TALLYWIRE_TOKEN.", "FILE")] = None,
    tls_cert: Annotated[Path | None, _access("Our own certificate, in PEM.", "FILE")] = None,
    tls_key: Annotated[Path | None, _access("Its private key.", "FILE")] = None,
    tls_ca: Annotated[Path | None, _access("The authority that the other side must be certified by.", "FILE")] = None,
) -> Credentials:
    return Credentials(
        read_token(token_file), TLS(tls_cert, tls_key, tls_ca) if tls_cert or tls_key or tls_ca else None
    )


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
