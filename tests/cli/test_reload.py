"""`tallywire coordinator` without flags, and SIGHUP."""

import signal
import ssl
import urllib.request

import pytest
import trustme

import tallywire as tw
from tests.support import coordinator, read_until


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
