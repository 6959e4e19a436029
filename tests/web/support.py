import asyncio
import contextlib
import ssl
from typing import NamedTuple

import httpx
from prometheus_client.parser import text_string_to_metric_families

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
async def served(*metrics, listen="tcp://127.0.0.1:0", address=":0", sites=2, empty=False, **options):
    async with (
        tw.serve(metrics or ([] if empty else [tw.Count("events")]), listen, sites, seed=1, **options) as coordinator,
        serve_http(coordinator, address) as url,
        client_for(url) as client,
    ):
        yield Served(coordinator, url, client)


async def scrape(web, query=""):
    response = await web.client.get(f"/metrics{query}")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4"), response.text
    samples = [sample for family in text_string_to_metric_families(response.text) for sample in family.samples]
    # To Prometheus, an empty label is an absent one.
    series = {(sample.name, *sorted(pair for pair in sample.labels.items() if pair[1])) for sample in samples}
    assert len(series) == len(samples)
    return samples


def pick(samples, name, key, **labels):
    found = [sample for sample in samples if sample.name == name and labels.items() <= sample.labels.items()]
    return {sample.labels.get(key): sample.value for sample in found}


def raced(labels):
    return served(tw.Rank("r", by="x", max_labels=labels, window=60, time="at"), sites=4)


async def race(web, labels):
    """Each site opens labels of its own in each pane, before it hears that the pane is full."""

    async def record(name):
        async with web.site(name) as site:
            for pane in range(5):
                for label in range(labels):
                    site["r"].observe(1.0, label=f"{name}{pane}/{label}", at=60 * pane)

    await asyncio.gather(*map(record, "abcd"))
