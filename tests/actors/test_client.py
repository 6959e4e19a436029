import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest
from anyio.from_thread import start_blocking_portal

import tallywire as tw
from tests.support import free_url, trio


@contextmanager
def serving(metrics, url="tcp://127.0.0.1:0", **options):
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(tw.serve(metrics, url, 4, **options)) as it,
    ):
        yield it


def test_four_threads_record_while_one_queries(url):
    metrics = [*trio("exact"), tw.Count("by", method="exact", by="x", window="1h")]

    def record(number):
        for index in range(70_000):
            client["c"].observe()
            client["f"].observe("abc"[index % 3])
            client["r"].observe(float(index % 100))
            if index % 100 == 0:
                client["by"].observe(weight=100, label=number)
                client["r"].observe_many([1, 2])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with serving(metrics, url) as coordinator, tw.Remote(coordinator.url) as remote:
            with tw.Client(coordinator.url, "threads") as client, ThreadPoolExecutor(4) as pool:
                recording = [pool.submit(record, number) for number in range(4)]
                while not all(future.done() for future in recording):
                    assert len(remote["f"].top(5)) <= 3 >= len(coordinator["f"].top(5))
                    time.sleep(0.01)
                assert [future.result() for future in recording] == [None] * 4
            assert [remote[metric.name].count().value for metric in metrics] == [280_000, 280_000, 285_600, 280_000]
    finally:
        sys.setswitchinterval(interval)


def test_elements_arrive_without_a_flush():
    with serving(trio()) as coordinator, tw.Client(coordinator.url) as client:
        for expected in (1, 2):
            client["c"].observe()
            for _ in range(2000):
                if coordinator["c"].count().value == expected:
                    break
                time.sleep(0.005)
            assert coordinator["c"].count().value == expected


def test_an_absent_coordinator_breaks_nothing_and_gets_everything_later():
    with tw.Client(url := free_url(), "early") as client:
        cached = client["r"].observe
        for _ in range(200_000):
            client["c"].observe()
        cached(1.5)
        with client["r"].time():
            pass
        assert not client.connected and "refused" in str(client.error) and not client.flush(timeout=0.05)
        with serving(trio("exact"), url) as coordinator:
            assert client.flush(timeout=10)
            cached(2.5)
            assert client.close() and client.error is None
            assert (coordinator["c"].count().value, coordinator["r"].count().value) == (200_000, 3)
    client["c"].observe()
    assert not any(thread.name == "tallywire" for thread in threading.enumerate())


def test_a_listener_that_never_answers_holds_nothing_up():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = tw.Client(f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        client["c"].observe()
        assert client.close(timeout=0.05) is False


def test_a_refusal_at_the_start_is_raised():
    with serving(trio(), token="right") as coordinator, tw.Client(coordinator.url, "one", token="right") as client:
        assert client.flush() and [metric.name for metric in client.metrics] == ["c", "f", "r"]
        with pytest.raises(tw.Refused, match="token"):
            tw.Client(coordinator.url, "two", token="wrong")
        with pytest.raises(tw.Refused, match="'one' is already connected"):
            tw.Client(coordinator.url, "one", token="right")
        with pytest.raises(tw.UnknownMetric):
            client["typo"]


FORKING = """
import multiprocessing, os, sys, tallywire as tw
client = tw.Client(sys.argv[1], "app")
recorder = client["f"]
recorder.observe("before", 5)
recorder.observe("buffered")
for _ in range(2):
    if os.fork() == 0:
        recorder.observe_many(["child"] * 10)
        print(client._intake.link._catalog._rng.random(), flush=True)
        sys.exit()
    recorder.observe("parent")
    assert os.wait()[1] == 0
process = multiprocessing.get_context("fork").Process(target=recorder.observe, args=["process"])
process.start()
process.join()
print(client._intake.link._catalog._rng.random())
"""


def test_both_sides_of_a_fork_count_once_and_deliver_at_exit():
    with serving(trio("exact")) as coordinator:
        done = subprocess.run(
            [sys.executable, "-c", FORKING, coordinator.url.replace("127.0.0.1", "localhost")],
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert (done.returncode, done.stderr, len(set(done.stdout.split()))) == (0, "", 3)
        found = {item: estimate.value for item, estimate in coordinator["f"].top(10)}
        assert found == {"before": 5, "buffered": 1, "child": 20, "parent": 2, "process": 1}
        assert list(coordinator.sites.values()) == ["left"] * 4


APP = """
import tallywire as tw
client = tw.Client({url!r}, "web")
client["f"].observe("preload")

def app(environ, start_response):
    with client["r"].time():
        client["f"].observe(environ["PATH_INFO"])
    start_response("200 OK", [])
    return [b"ok"]
"""


def test_gunicorn_with_preload_and_recycled_workers(tmp_path):
    with serving(trio("exact")) as coordinator, socket.create_server(("127.0.0.1", 0)) as listener:
        (tmp_path / "app.py").write_text(APP.format(url=coordinator.url))
        flags = (
            "--preload",
            "--workers=2",
            "--max-requests=15",
            "--no-control-socket",
            f"--bind=fd://{listener.fileno()}",
        )
        command = [sys.executable, "-m", "gunicorn", *flags, "app:app"]
        with subprocess.Popen(command, cwd=tmp_path, pass_fds=[listener.fileno()]) as server:
            try:
                with httpx.Client(
                    base_url=f"http://127.0.0.1:{listener.getsockname()[1]}", timeout=30, trust_env=False
                ) as web:
                    assert [web.get("/page").text for _ in range(50)] == ["ok"] * 50
            finally:
                server.send_signal(signal.SIGTERM)
        assert {item: e.value for item, e in coordinator["f"].top(5)} == {"/page": 50, "preload": 1}
        assert coordinator["r"].count().value == 50 and len(coordinator.sites) >= 5
