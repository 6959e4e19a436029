"""`tallywire site`, as a process that is killed, cut off or started too early."""

import asyncio
import resource
import socket

import numpy as np
import pytest
import statsd
from datadog.dogstatsd import DogStatsd

import tallywire as tw
from tests.support import (
    FLIGHTS,
    PATIENCE_SECONDS,
    Relay,
    coordinator,
    events,
    free_url,
    port_of,
    read_until,
    report_of,
    run,
    started,
    wait_for,
)

pytestmark = pytest.mark.timeout(5 * PATIENCE_SECONDS)

PATIENT = "--timeout", PATIENCE_SECONDS


@pytest.mark.slow
async def test_exactly_once_through_cut_links_ten_kills_and_rotation(tmp_path):
    turns, part, steady_rows = 5, 150_000, 100_000
    numbers = np.random.default_rng(1).integers(100, size=turns * part + steady_rows)
    url = free_url()
    flags = "--sites", 2, "--top", "item=n", "--quantiles", "n", "--method", "exact", "--state", tmp_path / "state"

    def write(name, first, count):
        rows = (f"{number},{row}\n" for row, number in enumerate(numbers[first : first + count].tolist(), first))
        (tmp_path / name).write_text("n,row\n" + "".join(rows))

    def site(name, *more):
        state = "--name", name, "--state", tmp_path / f"state-of-{name}"
        return started("site", tmp_path / name, "--connect", relay.url, *state, *PATIENT, *more)

    async def counted(more_than):
        async with tw.AsyncRemote(url) as remote:
            while (await remote["events"].count()).value <= more_than:
                await asyncio.sleep(0.002)

    write("steady", turns * part, steady_rows)
    async with Relay(url) as relay:
        with site("steady") as steady:
            for turn in range(turns):
                if turn:
                    (tmp_path / "killed").rename(tmp_path / f"killed-2024010{turn}")
                write("killed", turn * part, part)
                # A follower never finishes, so it is there to be killed however late this test gets to it.
                with coordinator(*flags, listen=url) as server, site("killed", "--follow") as victim:
                    await counted(more_than=steady_rows + turn * part)
                    relay.cut()
                    for process in (server, victim)[:: 1 if turn % 2 else -1]:
                        assert process.poll() is None
                        process.kill()
                        await asyncio.sleep(0.02)
            with coordinator(*flags, listen=url), site("killed") as victim:
                for _ in range(5):
                    await asyncio.sleep(0.3)
                    relay.cut()
                assert [await asyncio.to_thread(process.wait) for process in (victim, steady)] == [0, 0]
                with site("killed") as again:
                    assert await asyncio.to_thread(again.wait) == 0
                    assert "read 0 rows" in again.stderr.read()
                async with tw.AsyncRemote(url) as remote:
                    truth = np.bincount(numbers)
                    assert (await remote["events"].count()) == (len(numbers),) * 3
                    assert {int(item): e.value for item, e in await remote["item"].top(200)} == dict(enumerate(truth))
                    assert (await remote["n"].rank(50)).value == truth[:50].sum()


def test_a_site_starts_first_follows_a_rotated_file_and_notices_a_new_run(tmp_path):
    log, url = tmp_path / "app.jsonl", free_url()
    log.write_text('{"a": 1}\n{"a": 2}\n{"a"')
    with started("site", log, "--follow", "--connect", url, "--name", "a") as site:
        assert "cannot reach" in site.stderr.readline()
        with coordinator("--sites", 1, listen=url):
            wait_for(lambda: events(url) == 2)
            with log.open("a") as file:
                file.write(": 3}\n")
            log.rename(tmp_path / "old")
            log.write_text('{"a": 4}\n')
            wait_for(lambda: events(url) == 4)
        with coordinator("--sites", 1, listen=url):
            read_until(site.stderr, "new run")
            with log.open("a") as file:
                file.write('{"a": 5}\n')
            wait_for(lambda: events(url) == 1)
            site.terminate()
            assert site.wait() == 0


@pytest.mark.slow
def test_a_site_whose_disk_fills_says_so_and_later_resumes(tmp_path):
    with coordinator("--sites", 1, "--quantiles", "dep_delay", "--method", "exact") as server:
        command = "site", FLIGHTS, "--connect", server.url, "--name", "a", "--state", tmp_path, *PATIENT
        with started(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))) as site:
            errors = site.stderr.read()
            assert site.wait() == 1 and errors.count("\n") == 1 and "cannot write the state" in errors
        assert events(server.url) < 336_776
        assert run(*command).returncode == 0 and events(server.url) == 336_776


def test_a_site_that_never_reached_its_coordinator_says_so_when_stopped():
    with started("site", FLIGHTS, "--follow", "--connect", free_url()) as site:
        assert "trying again" in site.stderr.readline()
        site.terminate()
        assert site.wait() == 1 and "nothing was delivered (cannot reach" in site.stderr.read()


STATSD = """sites = 1
method = "exact"
metrics.hits = { kind = "count", by = "route" }
metrics.latency = { kind = "rank" }
metrics.all_timers = { kind = "rank", column = "value", by = "name" }
metrics.name = { kind = "frequency" }
metrics.src = { kind = "frequency" }
"""


def test_real_statsd_and_dogstatsd_clients(tmp_path):
    (tmp_path / "c.toml").write_text(STATSD)
    with coordinator("--config", tmp_path / "c.toml") as server:
        with started("site", "--statsd", "127.0.0.1:0", "--connect", server.url) as site:
            port = port_of(site.stdout.readline())
            plain = statsd.StatsClient("127.0.0.1", port)
            plain.incr("hits", 3)
            plain.timing("latency", 12)
            plain.gauge("depth", 5)
            plain.close()
            dog = DogStatsd("127.0.0.1", port, disable_telemetry=True, origin_detection_enabled=False)
            dog.increment("hits", 2, tags=["route:/a"])
            dog.histogram("latency", 30)
            dog.distribution("size", 7)
            dog.close_socket()
            with socket.socket(type=socket.SOCK_DGRAM) as raw:
                lines = (
                    b"a:1|c|#src:192.0.2.1:80",
                    b"a:1:2|ms",
                    b"a:1|c|@0",
                    b"a:0|ms|@0.000000001",
                    b"\xff",
                    b"hits:1|c|@0.1",
                )
                for line in lines:
                    raw.sendto(line, ("127.0.0.1", port))
            wait_for(lambda: events(server.url) == 10**9 + 21)
            site.terminate()
            assert site.wait() == 0 and "skipped 2 bad lines" in site.stderr.read()
        with tw.Remote(server.url) as remote:
            assert (remote["hits"].count().value, remote["hits"].label("/a").count().value) == (15, 2)
            assert (remote["latency"].quantile(0).value, remote["latency"].quantile(1).value) == (12, 30)
            assert remote["all_timers"].labels() == ["a", "latency", "size"]
            assert remote["name"].frequency("hits").value == 15 and remote["src"].top(2) == [
                ("192.0.2.1:80", (1, 1, 1))
            ]
        labelled = report_of("query", "--connect", server.url, "--metric", "hits", "--label", "/a")["metrics"]
        assert labelled["hits"]["count"]["value"] == 2 and list(labelled) == ["hits"]
