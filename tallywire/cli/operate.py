"""`tallywire metrics` and `tallywire sites`: what a coordinator tracks and who reports to it, and changes to both."""

import json
import os
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from ..client.remote import Remote
from ..core.access import TOKEN_VARIABLE
from ..core.metrics import Metric, label_names, method_name, to_dict
from ..outputs.formatting import duration, printable
from .options import AsJson, Connect, Credentials, access_flags, with_groups
from .process import err, out


def _names(text: str) -> Any:
    return typer.Option(metavar="NAME", help=text, show_default=False)


@with_groups(access=access_flags)
def metrics(
    connect: Connect,
    access: Credentials,
    reset: Annotated[list[str] | None, _names("Destroy this metric's data. It goes on from nothing.")] = None,
    remove: Annotated[list[str] | None, _names("Destroy this metric and its data.")] = None,
    as_json: AsJson = False,
) -> None:
    """List a coordinator's metrics, or reset or remove some."""
    with _remote(connect, access, changing=bool(reset or remove)) as remote:
        for name in reset or ():
            remote.reset(name)
            err(f"Reset {printable(name)}.")
        for name in remove or ():
            remote.remove(name)
            err(f"Removed {printable(name)}.")
        report = remote.report(0, (), most_labels=0)
        tracked = [metric for metric in remote.metrics if metric.name in report["metrics"]]
    facts = report["metrics"]
    if as_json:
        notes = ("configured", "used", "conflicts")
        listed = [to_dict(metric) | {note: facts[metric.name][note] for note in notes} for metric in tracked]
        out(json.dumps({"metrics": listed, "problems": report["problems"]}, indent=2))
        return
    rows = [_row(metric, facts[metric.name]) for metric in tracked]
    _table(("name", "kind", "method", "window", "by", "unit", "origin"), rows, "There are no metrics yet.")
    for conflict in (conflict for metric in facts.values() for conflict in metric["conflicts"]):
        out(f"Conflict: {printable(conflict)}")
    for problem in report["problems"]:
        out(printable(f"Not recorded: {problem['times']:,} for {problem['name']}: {problem['cause']}"))


@with_groups(access=access_flags)
def sites(
    connect: Connect,
    access: Credentials,
    forget: Annotated[list[str] | None, _names("Stop listing a site that is gone. Its reports still count.")] = None,
    as_json: AsJson = False,
) -> None:
    """List a coordinator's sites, or forget some."""
    with _remote(connect, access, changing=bool(forget)) as remote:
        for name in forget or ():
            err(f"Forgot {printable(', '.join(remote.forget(name)))}.")
        states = remote.sites
    if as_json:
        out(json.dumps({"sites": states}, indent=2))
    else:
        _table(("name", "state"), list(states.items()), "There are no sites yet.")


def _remote(url: str, access: Credentials, *, changing: bool) -> Remote:
    """A query client prefers the read-only token, which a change would be refused with."""
    token = access.token
    if changing and token is None:
        token = os.environ.get(TOKEN_VARIABLE) or None
    return Remote(url, token=token, tls=access.tls)


def _row(metric: Metric, facts: dict[str, Any]) -> Sequence[str]:
    window = ""
    if "over" in facts:
        window = f"over {duration(facts['over'])}"
    elif "window" in facts:
        window = f"{metric.panes} panes of {duration(facts['window']['seconds'])}"
    origin = ("configured" if facts["configured"] else "declared") + ("" if facts["used"] else ", unused")
    labels = ", ".join(label_names(metric))
    return metric.name, metric.kind, method_name(metric), window, labels, metric.unit or "", origin


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]], if_empty: str) -> None:
    """One line for each row however long, so that it can be searched."""
    if not rows:
        out(if_empty)
        return
    lines = [[printable(cell) or "-" for cell in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    out("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines))
