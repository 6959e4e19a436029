"""`tallywire query`."""

from typing import Annotated

import typer

from ..client.remote import Remote
from ..core.answers.report import QUANTILES, ReportOptions
from .job_query import Questions, ask
from .options import AsJson, Connect, Credentials, Last, Quantiles, Top, access_flags, narrowing_flags, with_groups
from .process import show


@with_groups(narrowing=narrowing_flags, access=access_flags)
def query(
    connect: Connect,
    access: Credentials,
    narrowing: ReportOptions,
    as_json: AsJson = False,
    top: Top = 10,
    quantiles: Quantiles = None,
    item: Annotated[list[str] | None, typer.Option(help="How often this item occurred.")] = None,
    heavy_hitters: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Items of this share.")] = None,
    rank: Annotated[list[float] | None, typer.Option(metavar="VALUE", help="How many values are smaller.")] = None,
    others: Annotated[
        list[str] | None, typer.Option("--ask", metavar="QUERY[=ARG]", help="Any query by its name, such as rate.")
    ] = None,
    last: Last = None,
    by_site: Annotated[bool, typer.Option("--by-site", help="Add each site's own answers.")] = False,
) -> None:
    """Print a coordinator's answers."""
    asked = Questions(
        top=top,
        quantiles=quantiles or QUANTILES,
        last=last,
        options={**narrowing, "by_site": by_site},
        items=item or (),
        heavy_hitters=heavy_hitters or (),
        ranks=rank or (),
        others=others or (),
    )
    with Remote(connect, token=access.token, tls=access.tls) as remote:
        show(ask(remote, asked), as_json=as_json)
