"""`Client`: a site for ordinary threaded code."""

import os
from collections.abc import Iterable
from typing import Self

from .. import limits
from ..actors.site.connect import Recording, address_of, checked_linger, site_name
from ..core.seeds import generator
from ..core.site.intake import Intake
from ..core.site.link import SiteLink
from ..errors import TallywireError
from ..limits import DEFAULT_URL
from ..protocols.base import Protocol
from ..transports.base import TLS
from .keeper import Keeper, unused_name

URL_VARIABLE = "TALLYWIRE_URL"


class Client(Recording):
    """Record from any thread. Recording never waits for the network, and never raises because of it.

    Trouble with the connection is retried for ever, and shows in `error`. What is recorded is delivered
    on `close`, or when the process exits. A forked child becomes a site of its own, named `name/pid`.

    url: defaults to the variable TALLYWIRE_URL, or else tcp://127.0.0.1:7400.
    wait: wait a quarter of a second at most for a coordinator's answer, and raise if that is a refusal.
    The other arguments are those of `connect`.
    """

    def __init__(
        self,
        url: str | None = None,
        name: str | None = None,
        *,
        token: str | None = None,
        tls: TLS | None = None,
        protocols: Iterable[Protocol] = (),
        wait: bool = True,
        linger: float | None = None,
        strict: bool = False,
    ) -> None:
        address = address_of((os.environ.get(URL_VARIABLE) or DEFAULT_URL) if url is None else url, token, tls)
        protocols = tuple(protocols)
        link = SiteLink(unused_name(address) if name is None else site_name(name), generator(None), protocols)
        self._intake = Intake(link, prompt=limits.PROMPT_SECONDS, linger=checked_linger(linger), strict=strict)
        self._keeper = Keeper(self._intake, address, protocols)
        self._keeper.begin(wait=wait)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def error(self) -> TallywireError | None:
        """Why the site is not connected, if it knows."""
        site = self._keeper.site
        return self._keeper.last_error if site is None else site.error

    def flush(self, timeout: float = limits.PATIENCE_SECONDS) -> bool:
        """Wait until the coordinator has confirmed all that there is to send so far. It cuts the linger short.

        False if nothing was acknowledged for `timeout` seconds.
        """
        return self._keeper.flush(timeout)

    def close(self, timeout: float = limits.PATIENCE_SECONDS) -> bool:
        """Flush and leave. Return whether all was delivered. Elements recorded afterwards are dropped."""
        return self._keeper.close(timeout)
