"""`tallywire query`."""

from typing import Annotated

import typer

from ..answers.report import QUANTILES
from ..client.remote import Remote
from ..jobs.query import Questions, ask
from .options import (
    AsJson,
    Connect,
    Credentials,
    Last,
    Quantiles,
    Top,
    access_flags,
    with_groups,
)
from .process import show


@with_groups(access=access_flags)
def query(
    connect: Connect,
    access: Credentials,
    as_json: AsJson = False,
    metric: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this metric.")] = None,
    top: Top = 10,
    quantiles: Quantiles = None,
    item: Annotated[list[str] | None, typer.Option(help="How often this item occurred.")] = None,
    heavy_hitters: Annotated[list[float] | None, typer.Option(metavar="SHARE", help="Items of this share.")] = None,
    rank: Annotated[list[float] | None, typer.Option(metavar="VALUE", help="How many values are smaller.")] = None,
    last: Last = None,
    label: Annotated[str | None, typer.Option(help="Only this label.")] = None,
) -> None:
    """Print a coordinator's answers."""
    asked = Questions(
        metric or (), top, quantiles or QUANTILES, last, label, item or (), heavy_hitters or (), rank or ()
    )
    with Remote(connect, token=access.token, tls=access.tls) as remote:
        show(ask(remote, asked), as_json=as_json)
