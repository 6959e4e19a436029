"""`tallywire alert`: follow rules on a coordinator, and print a line for each alert."""

import json
from contextlib import aclosing
from datetime import UTC, datetime
from typing import Annotated, Any

import anyio
import typer

from .. import limits
from ..client.alerts import Alert, Alerts
from ..core.answers.documents import json_answer
from ..outputs.formatting import printable
from .options import Connect, Credentials, access_flags, with_groups
from .process import err, out, run_loop
from .webhook import Webhook

_NOTES = ("waiting", "unsure")  # they go to standard error, so that each line of output is news to act on


@with_groups(access=access_flags)
def alert(
    rules: Annotated[list[str], typer.Argument(metavar="RULE...", help="Such as 'latency{route=/a}.p99 > 300ms'.")],
    connect: Connect,
    access: Credentials,
    as_json: Annotated[bool, typer.Option("--json", help="Print each line as JSON.")] = False,
    once: Annotated[bool, typer.Option("--once", help="Exit with 0 when a rule first fires.")] = False,
    webhook: Annotated[
        str | None, typer.Option(metavar="URL", envvar="TALLYWIRE_WEBHOOK", help="Also post each change here, as JSON.")
    ] = None,
) -> None:
    """Print a line when a rule fires or clears."""
    alerts = Alerts(rules, connect, token=access.token, tls=access.tls)
    hook = None if webhook is None else Webhook(webhook, err)

    async def work(stop: anyio.CancelScope) -> None:
        with stop:
            async with aclosing(aiter(alerts)) as following:
                async for found in following:
                    write = err if found.state in _NOTES else out
                    write(json.dumps(_fields(found)) if as_json else f"{_moment(found)} {_line(found)}")
                    if hook is not None and found.state not in _NOTES:
                        hook.post(_line(found), _fields(found))
                    if once and found.state == "firing":
                        return

    signal = run_loop(work)
    if hook is not None:
        hook.close(limits.INTERRUPT_SECONDS if signal else limits.WEBHOOK_EXIT_SECONDS)
    if signal and once:  # a script must not take an interrupt for a rule that fired
        raise typer.Exit(128 + signal)


def _line(found: Alert) -> str:
    return f"{found.state.upper()} {printable(found.message)}"


def _fields(found: Alert) -> dict[str, Any]:
    fields = {"time": _moment(found), "state": found.state, "rule": found.rule}
    return fields | {"estimate": json_answer(found.estimate), "message": found.message}


def _moment(found: Alert) -> str:
    return datetime.fromtimestamp(found.time, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
