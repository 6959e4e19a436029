import contextlib
import ssl
from typing import NamedTuple

import httpx

import tallywire as tw
from tallywire.web import serve_http

_NO_AUTHORITIES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # loading the system's would slow every test


class Served(NamedTuple):
    coordinator: tw.Coordinator
    url: str
    client: httpx.AsyncClient

    def site(self, name="a"):
        return tw.connect(self.coordinator.url, name=name)


def client_for(url, context=_NO_AUTHORITIES):
    return httpx.AsyncClient(base_url=url, verify=context, trust_env=False, timeout=60)


@contextlib.asynccontextmanager
async def served(*metrics, listen="tcp://127.0.0.1:0", address=":0", sites=2, **options):
    async with (
        tw.serve(metrics or [tw.Count("events")], listen, sites, seed=1, **options) as coordinator,
        serve_http(coordinator, address) as url,
        client_for(url) as client,
    ):
        yield Served(coordinator, url, client)
