import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import tallywire as tw
from tallywire import limits
from tests.support import PATIENCE, free_url, run_script, serving, trio, wait_for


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
            wait_for(lambda expected=expected: coordinator["c"].count().value == expected)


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
            assert client.flush(PATIENCE)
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


def test_a_refusal_at_the_start_is_raised(monkeypatch):
    monkeypatch.setattr(limits, "FIRST_ANSWER_SECONDS", PATIENCE)  # the machine may be busy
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
client = tw.Client(name="app")
assert client.flush(60)
recorder = client["f"]
recorder.observe("before", 5)
recorder.observe("buffered")
for _ in range(2):
    if os.fork() == 0:
        recorder.observe_many(["child"] * 10)
        print(client._actor._link._registry._rng.random(), flush=True)
        sys.exit()
    recorder.observe("parent")
    assert os.wait()[1] == 0
process = multiprocessing.get_context("fork").Process(target=recorder.observe, args=["process"])
process.start()
process.join()
print(client._actor._link._registry._rng.random())
"""


def test_both_sides_of_a_fork_count_once_and_deliver_at_exit(tmp_path):
    with serving(trio("exact")) as coordinator:
        done = run_script(tmp_path, FORKING, coordinator.url.replace("127.0.0.1", "localhost"))
        assert (done.returncode, done.stderr, len(set(done.stdout.split()))) == (0, "", 3)
        found = {item: estimate.value for item, estimate in coordinator["f"].top(10)}
        assert found == {"before": 5, "buffered": 1, "child": 20, "parent": 2, "process": 1}
        assert list(coordinator.sites.values()) == ["left"] * 4


BESIDE_A_THREAD = """
import os, threading, tallywire as tw

def fork():
    if os.fork() == 0:
        os._exit(0)
    os.wait()

client = tw.Client()
fork()
threading.Thread(target=threading.Event().wait, daemon=True).start()
fork()
"""


@pytest.mark.skipif(sys.version_info < (3, 12), reason="it never warns")
def test_python_warns_of_a_fork_only_beside_the_applications_own_thread(tmp_path):
    done = run_script(tmp_path, BESIDE_A_THREAD, "memory://nobody")
    assert (done.returncode, done.stderr.count("is multi-threaded")) == (0, 1)
