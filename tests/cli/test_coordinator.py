"""`tallywire coordinator`, as a process: without flags, on SIGHUP, with tokens and with bad peers."""

import contextlib
import os
import resource
import signal
import socket
import ssl
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import trustme

import tallywire as tw
from tests.support import (
    PATIENCE_SECONDS,
    coordinator,
    events,
    port_of,
    read_until,
    report_of,
    run,
    wait_for,
)

pytestmark = pytest.mark.timeout(5 * PATIENCE_SECONDS)

PATIENT = "--timeout", PATIENCE_SECONDS


def record(url, name, **access):
    with tw.Client(url, **access) as client:
        client[name].observe()


def reloaded(process):
    process.send_signal(signal.SIGHUP)
    return read_until(process.stderr, "reloaded")


def test_a_coordinator_needs_no_metric_and_can_be_closed():
    for flags, expected in (((), ["events"]), (("--closed",), [])):
        with coordinator(*flags) as process:
            with tw.Client(process.url) as client:
                client.track(tw.Count("events", over="5m")).observe()
            with tw.Remote(process.url) as remote:
                assert [metric.name for metric in remote.metrics if metric.over] == expected


def test_sighup_reloads_metrics_tokens_and_certificates(tmp_path):
    config, token, certificate = (tmp_path / name for name in ("metrics.toml", "token", "cert.pem"))

    def renew(secret, metrics):
        authority = trustme.CA()
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
        authority.cert_pem.write_to_path(tmp_path / f"{secret}.pem")
        token.write_text(secret)
        config.write_text("".join(f'[metrics.{name}]\nkind = "count"\n' for name in metrics))
        return {"token": secret, "tls": tw.TLS(ca=tmp_path / f"{secret}.pem")}

    old = renew("old", ["a"])
    flags = "--config", config, "--token-file", token, "--tls-cert", certificate, "--http", "127.0.0.1:0"
    with coordinator(*flags, listen="tls://127.0.0.1:0") as process:
        page = process.stdout.readline().split()[-1]
        record(process.url, "a", **old)
        new = renew("new", ["a", "b"])
        assert "not reloaded" not in reloaded(process)
        for stale in ("token", "tls"):
            with pytest.raises(tw.Refused):
                tw.Remote(process.url, **new | {stale: old[stale]})
        record(process.url, "b", **new)
        request = urllib.request.Request(f"{page}/api/report", headers={"Authorization": "Bearer new"})
        with urllib.request.urlopen(request, context=ssl.create_default_context(cafile=new["tls"].ca)) as response:
            assert b'"b"' in response.read()

        token.write_text("newer")
        config.write_text("[metrics.a]\nkind = 'cuont'")
        assert "cuont" in reloaded(process)
        with tw.Remote(process.url, **new) as remote:
            assert [remote[name].count().value for name in "ab"] == [1, 1]


def test_tokens_from_a_file_and_from_the_environment(tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    with coordinator("--sites", 1, "--token-file", tmp_path / "token") as server:
        refused = run("site", "--connect", server.url, input="a\n")
        assert refused.returncode == 1 and refused.stderr.count("\n") == 1 and "token" in refused.stderr
        with_token = os.environ | {"TALLYWIRE_TOKEN": "s3cret"}
        assert run("site", "--connect", server.url, *PATIENT, input="a\n1\n", env=with_token).returncode == 0
        report = report_of("query", "--connect", server.url, "--token-file", tmp_path / "token")
        server.terminate()
        assert report["metrics"]["events"]["count"]["value"] > 0 and "s3cret" not in server.stderr.read()


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * resource.getpagesize()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("descriptors", [4096, 64])
def test_the_coordinator_serves_on_through_garbage_silence_and_exhaustion(tmp_path, descriptors):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with coordinator("--sites", 2, "--method", "exact", "--state", tmp_path) as server, contextlib.ExitStack() as stack:
        resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (descriptors, descriptors))
        before, address = resident_bytes(server.pid), ("127.0.0.1", port_of(server.url))
        client = stack.enter_context(tw.Client(server.url, "steady"))
        wait_for(lambda: client.connected)
        for _ in range(1000 if descriptors > 1000 else 200):
            stack.enter_context(socket.create_connection(address))
        client["events"].observe()
        assert client.flush(PATIENCE_SECONDS)
        for opening in (b"\xc6\xff\xff\xff\xff", np.random.default_rng(1).bytes(99), b"\xc4\x01\xc1"):
            with (
                socket.create_connection(address, timeout=PATIENCE_SECONDS) as rude,
                contextlib.suppress(ConnectionError),
            ):
                rude.sendall(opening + bytes(30_000_000))
        with tw.Client(server.url, "newcomer") as newcomer:
            newcomer["events"].observe()
            assert newcomer.flush(PATIENCE_SECONDS)
        assert events(server.url) == 2 and resident_bytes(server.pid) - before < 25_000_000
