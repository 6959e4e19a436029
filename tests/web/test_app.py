"""Who gets an answer, what every answer carries, and how a large one is sent."""

import asyncio
import logging
import ssl

import httpx
import pytest
import trustme

import tallywire as tw
from tallywire import limits
from tallywire import web as package
from tallywire.web import serve_http

from .support import client_for, race, raced, served

GUARDED = ("/", "/metrics", "/api/report", "/api/count?metric=events", "/page/data", "/page/page.js")


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    return authority


def trusting(authority, identity=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    if identity:
        identity.configure_cert(context)
    return context


async def test_either_token_opens_every_route_and_neither_is_logged(caplog, capfd):
    caplog.set_level(logging.DEBUG)
    tokens = ("s3cret: wrïte", "s3cret-read")
    async with served(token=tokens[0], read_token=tokens[1]) as web:
        for path in GUARDED:
            refusal = await web.client.get(path)
            assert refusal.status_code == 401
            assert refusal.headers["www-authenticate"].startswith("Basic ")
            for token in tokens:
                assert (await web.client.get(path, headers={"Authorization": f"Bearer {token}".encode()})).is_success
                assert (await web.client.get(path, auth=("anyone", token))).is_success
        assert (await web.client.get("/metrics?token=s3cret-read")).status_code == 401
    assert not [record for record in caplog.records if "s3cret" in record.getMessage() and record.name != "httpx"]
    assert capfd.readouterr() == ("", "")


async def test_wrong_and_malformed_credentials_are_refused():
    async with served(token="right") as web:
        for header in (b"Bearer wrong", b"Bearer", b"right", b"Bearer \xff", b"Basic a", b"Basic /w==", b"Basic \xff"):
            assert (await web.client.get("/metrics", headers={"Authorization": header})).status_code == 401


async def test_the_health_check_needs_no_token_and_tells_nothing():
    async with served(token="right") as web:
        for path in ("/healthz", "/health"):
            assert (await web.client.get(path)).json() == {"status": "ok"}


async def test_without_a_token_a_foreign_host_header_is_refused():
    hosts = {"localhost:1": 200, "[::1]:1": 200, "127.0.0.1": 200, "evil.test": 403, "127.0.0.1.test": 403, "[": 403}
    async with served() as web:
        for host, status in hosts.items():
            assert (await web.client.get("/api/report", headers={"Host": host})).status_code == status, host
    async with served(token="right") as web:
        assert (await web.client.get("/", headers={"Host": "proxy.test"}, auth=("", "right"))).is_success


@pytest.mark.both_loops
async def test_tls_uses_the_coordinators_certificate(authority, tmp_path):
    async with served(listen="tls://127.0.0.1:0", tls=tw.TLS(tmp_path / "server.pem")) as web:
        assert web.url.startswith("https://127.0.0.1:")
        with pytest.raises(httpx.TransportError):
            await web.client.get(web.url.replace("https", "http"))
        async with client_for(web.url, trusting(authority)) as client:
            assert (await client.get("/metrics")).is_success


@pytest.mark.both_loops
async def test_a_client_certificate_is_demanded_when_the_coordinator_demands_one(authority, tmp_path):
    async with served(listen="tls://127.0.0.1:0", tls=tw.TLS(tmp_path / "server.pem", ca=tmp_path / "ca.pem")) as web:
        for identity in (None, trustme.CA().issue_cert("stranger.test")):
            async with client_for(web.url, trusting(authority, identity)) as client:
                with pytest.raises((httpx.TransportError, ssl.SSLError)):
                    await client.get("/metrics")
        async with client_for(web.url, trusting(authority, authority.issue_cert("reader.test"))) as client:
            assert (await client.get("/metrics")).is_success


@pytest.mark.parametrize(
    ("token", "tls", "insecure", "allowed"),
    [
        ("", False, False, False),
        ("t", False, False, False),
        ("", True, False, False),
        ("t", True, False, True),
        ("", False, True, True),
    ],
)
async def test_listening_beyond_loopback_is_decided_before_binding(
    token, tls, insecure, allowed, authority, tmp_path, monkeypatch
):
    async def never_bind(url):
        raise OSError("would have bound")

    monkeypatch.setattr(package, "bind", never_bind)
    url, files = ("tls://127.0.0.1:0", tw.TLS(tmp_path / "server.pem")) if tls else ("tcp://127.0.0.1:0", None)
    async with tw.serve([tw.Count("c")], url, 1, token=token, tls=files, insecure=insecure) as coordinator:
        with pytest.raises(tw.TallywireError, match="would have bound" if allowed else "refusing to listen"):
            async with serve_http(coordinator, "0.0.0.0:0"):
                pass


async def test_a_new_token_applies_at_once_also_on_an_open_connection():
    async with served(token="old") as web:
        assert (await web.client.get("/metrics", auth=("", "old"))).is_success
        web.coordinator.renew_access("new", None)
        assert (await web.client.get("/metrics", auth=("", "old"))).status_code == 401
        assert (await web.client.get("/metrics", auth=("", "new"))).is_success


async def test_a_renewed_certificate_is_shown_to_the_next_connection(authority, tmp_path):
    successor = trustme.CA()
    async with served(listen="tls://127.0.0.1:0", tls=tw.TLS(tmp_path / "server.pem")) as web:
        successor.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
        web.coordinator.renew_access(None, None)
        async with client_for(web.url, trusting(successor)) as client:
            assert (await client.get("/healthz")).is_success
        async with client_for(web.url, trusting(authority)) as client:
            with pytest.raises(httpx.ConnectError):
                await client.get("/healthz")


@pytest.mark.parametrize("path", ["/", "/metrics", "/api/report", "/page/page.js", "/page/data", "/healthz"])
async def test_every_route_is_read_only_and_carries_the_policy(path):
    async with served(tw.Frequency("f"), tw.Rank("r", by="route", window=60, time="at")) as web:
        response = await web.client.get(path)
        assert response.status_code == 200
        assert response.headers["content-security-policy"].startswith("default-src 'none'")
        assert response.headers["x-content-type-options"] == "nosniff"
        assert (await web.client.post(path)).status_code == 405


@pytest.mark.parametrize(("accepted", "encoding"), [("gzip, br", "gzip"), ("identity", None), ("gzip;q=0", None)])
async def test_a_scrape_is_compressed_if_the_client_takes_that(accepted, encoding):
    async with served() as web:
        response = await web.client.get("/metrics", headers={"Accept-Encoding": accepted})
    assert response.headers.get("content-encoding") == encoding
    assert "events_total 0.0\n" in response.text


@pytest.mark.parametrize("path", ["/metrics", "/page/data", "/api/report"])
async def test_health_checks_and_acknowledgements_overtake_a_large_answer(path, monkeypatch):
    monkeypatch.setattr(limits, "SLICE_SECONDS", 0)  # one step a turn, so the order does not depend on the machine
    async with raced(40) as web, web.site("probe") as site:
        await race(web, 40)
        large = asyncio.create_task(web.client.get(path))
        for _ in range(3):
            await web.client.get("/healthz")
        site["r"].observe(1.0, label="late", at=240)
        await site.flush()
        assert not large.done()
        assert (await large).is_success
