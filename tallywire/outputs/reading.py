"""What `run` says about its files, below the answers: what it assumed, and in a first report their columns."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from .text import printable, shown

_EXAMPLE_CHARS = 20

# The columns of a web server's log are always much the same, so their names are enough.
_WEB_LOGS = ("access", "w3c")


def reading_parts(report: Mapping[str, Any]) -> Iterator[RenderableType]:
    """Each is printed in turn. A `Text` is one line, which the terminal may wrap but we do not."""
    for note in report.get("assumed", ()):
        yield Text(f"Assumed in {printable(note)}", "yellow")
    if report.get("columns") and report["format"] != "lines":
        yield Text()
        yield _names(report) if report["format"] in _WEB_LOGS else _columns(report)
    if report.get("next"):
        yield Text()
        yield Text.assemble("Go on with:  ", (printable(report["next"]), "bold"))


def _names(report: Mapping[str, Any]) -> Text:
    return Text("Columns: " + ", ".join(shown(column["name"]) for column in report["columns"]))


def _columns(report: Mapping[str, Any]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), header_style="dim", border_style="dim")
    for heading in ("column", "holds", "such as"):
        table.add_column(heading, overflow="fold")
    for column in report["columns"]:
        examples = "  ".join(shown(example, _EXAMPLE_CHARS) for example in column["examples"])
        table.add_row(Text(printable(column["name"]), "bold cyan"), Text(column["holds"]), Text(examples))
    if report["unlisted_columns"]:
        table.add_row(Text(f"({report['unlisted_columns']:,} more)", "dim italic"))
    return table
