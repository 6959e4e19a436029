"""Recording in the middle of recording: from signal handlers and finalizers, and beside a thread that is stuck."""

import gc
import logging
import threading

import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.client import thread
from tallywire.core.site.collector import Collector
from tallywire.core.site.link import SiteLink
from tests.support import PATIENCE, eventually, joined, run_script, serving

SIGNALS = """
import asyncio, os, signal, sys, tallywire as tw

handled = []

def record(site):
    def handler(*_):
        site["r"].observe_many([1.0, 2.0])
        site.track(tw.Count("late", over="1h", by="x")).labels(len(handled) % 5).observe()
        site["r"].observe(None)
        handled.append(1)
        if isinstance(site, tw.Client) and len(handled) % 100 == 0:
            assert site.flush(60)
        if not done:
            signal.setitimer(signal.ITIMER_REAL, 0.0005)

    done = False
    values = site.track(tw.Rank("r", over="1h"))
    signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.0005)
    turns = 0
    while turns < 100 or len(handled) < 200:
        turns += 1
        for _ in range(2000):
            values.observe(1.0)
        values.observe_many([3.0] * 1000)
    done = True
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    print(3000 * turns + 2 * len(handled), len(handled), site.dropped)

async def main():
    async with tw.connect(os.environ["TALLYWIRE_URL"], timeout=60) as site:
        record(site)

if sys.argv[1] == "async":
    asyncio.run(main())
else:
    client = tw.Client()
    record(client)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0 if client.close(60) else 1))
    sys.stdout.flush()
    signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.parametrize("kind", ["client", "async"])
def test_a_signal_handler_records_while_the_main_thread_does(tmp_path, kind):
    with serving() as coordinator:
        done = run_script(tmp_path, SIGNALS, coordinator.url, kind)
        assert done.returncode == 0, done.stderr
        values, handled, dropped = map(int, done.stdout.split())
        assert (coordinator["r"].count().value, coordinator["late"].count().value) == (values, handled)
        assert dropped == handled


def test_finalizers_record_on_whatever_thread_they_run():
    class Cycle:
        """Each leaves an heir, so that some are still about when the client's thread makes the next collection."""

        def __init__(self, heirs):
            self.me = self
            self.heirs = heirs
            made.append(None)

        def __del__(self):
            count.observe_many([None] * 3)
            if self.heirs:
                Cycle(self.heirs - 1)
            threads.append(threading.current_thread().name)

    made, threads, thresholds = [], [], gc.get_threshold()
    with serving() as coordinator, joined(coordinator) as client:
        count = client.track(tw.Count("c", method="exact"))
        gc.set_threshold(20, 10**6)
        try:
            while threads.count("tallywire") < 50:
                Cycle(10)
                assert client.flush(PATIENCE)
        finally:
            gc.set_threshold(*thresholds)
        while len(threads) < len(made):  # a collection does nothing while another thread's is under way
            gc.collect()
    assert coordinator["c"].count().value == 3 * len(threads)


def test_an_exception_from_a_signal_handler_is_not_taken_for_bad_input():
    class Interrupted(float):
        """Like a handler, it raises once, in the middle of the call."""

        def __float__(self):
            if timeouts:
                raise timeouts.pop()
            return 1.0

    with tw.Client("memory://nobody", wait=False) as client, client.capture():
        values = client.track(tw.Rank("r"))
        for record in (values.observe, lambda value: values.observe_many([value])):
            timeouts = [RuntimeError("the application's deadline")]
            with pytest.raises(RuntimeError, match="deadline"):
                record(Interrupted())


def test_a_stuck_thread_costs_bounded_memory_and_no_more_waiting(monkeypatch):
    monkeypatch.setattr(limits, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(limits, "FULL_LOAD", 2 * limits.CROWDED_LOAD)
    monkeypatch.setattr(limits, "JOIN_SECONDS", 0.05)
    free, empty = threading.Event(), Collector._empty
    monkeypatch.setattr(Collector, "_empty", lambda *args, **options: free.wait() and empty(*args, **options))
    with serving() as coordinator, tw.Client(coordinator.url, wait=False) as client:
        values = client.track(tw.Rank("r", over="1h"))
        try:
            calls = 0
            while not client.dropped:
                calls += 10_000
                for _ in range(10_000):
                    values.observe(1.0)
            assert client._buffers.patient.load < 3 * limits.CROWDED_LOAD
            with monkeypatch.context() as patch:
                patch.setattr(limits, "STUCK_SECONDS", 0.1)
                assert not client.flush()
        finally:
            free.set()
        assert client.close(PATIENCE)
    assert coordinator["r"].count().value + client.dropped == calls


TIME_OUTS = """
import asyncio, os, signal, sys, time, numpy as np, tallywire as tw

def time_out(*_):
    raise TimeoutError

def record(site):
    values = site.track(tw.Rank("r", method="exact", over="1h", by="x"))
    batch = np.ones(600_000)  # it crowds the buffers
    signal.signal(signal.SIGALRM, time_out)
    done = tried = 0
    for turn in range(600):
        try:
            signal.setitimer(signal.ITIMER_REAL, 1e-6 * (20 + turn))
            while True:
                tried += 1
                values.observe(1.0, label=tried % 50)
                done += 1
                if turn % 50 == 0:
                    site.track(tw.Rank("bulk", over="1h")).observe_many(batch)
        except TimeoutError:
            pass
    values.observe_many([1.0], label=0)
    for label in range(50):  # the next call of its label takes along an element whose call was cut short
        values.observe(1.0, label=label)
    return done + 51, tried + 51

async def arrives(least, most):
    async with tw.AsyncRemote() as remote:
        while "r" not in remote or (count := (await remote["r"].count()).value) < least:
            await asyncio.sleep(0.05)
    assert count <= most

async def main():
    async with tw.connect(os.environ["TALLYWIRE_URL"], timeout=60) as site:
        await arrives(*record(site))

asyncio.run(main() if sys.argv[1] == "async" else arrives(*record(tw.Client())))
"""


@pytest.mark.parametrize("kind", ["client", "async"])
def test_real_time_outs_lose_only_their_own_calls_and_need_no_flush(tmp_path, kind):
    with serving() as coordinator:
        done = run_script(tmp_path, TIME_OUTS, coordinator.url, kind)
    assert (done.returncode, done.stderr) == (0, "")


RECORDS_DURING_A_FORK = """
import os, tallywire as tw
from tallywire.core.site.link import SiteLink

client = tw.Client(name="app")
count = client.track(tw.Count("c", method="exact"))
assert client.flush(60)
successor = SiteLink.successor
SiteLink.successor = lambda *args: (count.observe(), successor(*args))[1]  # as a finalizer might
if os.fork() == 0:
    count.observe()
    os._exit(0 if client.close(60) else 1)
assert os.wait()[1] == 0
"""


def test_a_call_in_the_middle_of_a_forks_hook_makes_no_second_site(tmp_path):
    with serving() as coordinator:
        done = run_script(tmp_path, RECORDS_DURING_A_FORK, coordinator.url)
    assert (done.returncode, done.stderr, coordinator["c"].count().value) == (0, "", 2)


async def test_a_log_handler_may_crowd_the_buffers_while_the_site_has_something_to_log(monkeypatch):
    class Recording(logging.Handler):
        def emit(self, record):
            lines.append(record.getMessage())
            if len(lines) == 1:
                values.observe_many(np.ones(10 * limits.CROWDED_LOAD))

    lines = []
    monkeypatch.setattr(limits, "OUTBOX_BYTES", -1)  # so that it drops them, and says so
    monkeypatch.setattr(limits, "QUEUE_BYTES", 0)
    async with tw.Swarm([tw.Rank("r", method="exact")], 1) as swarm:
        values = swarm.sites[0]["r"]
        logging.getLogger("tallywire").addHandler(Recording())
        logging.getLogger("tallywire").warning("the application's own")
        monkeypatch.undo()
        await eventually(lambda: len(lines) > 1)
    assert "being dropped" in lines[1]


def test_a_crash_is_reported_even_if_the_client_closes_at_once(monkeypatch):
    crashes = []
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    monkeypatch.setattr(SiteLink, "offer", lambda *_: 1 / 0)
    with serving() as coordinator:
        for _ in range(10):
            with joined(coordinator, name=f"site-{len(crashes)}", linger=60) as client:
                client.track(tw.Count("c")).observe()
                assert not client.flush()
            assert "ZeroDivisionError" in str(client.error)
    assert len(crashes) == 10


def test_without_a_thread_the_cause_is_logged_once_and_memory_is_bounded(monkeypatch, caplog):
    monkeypatch.setattr(limits, "FULL_LOAD", 2 * limits.CROWDED_LOAD)
    with serving() as coordinator:
        with monkeypatch.context() as patch:
            patch.setattr(thread, "PollSelector", lambda: open("/"))  # noqa: SIM115 (an OSError, as without descriptors)
            client = tw.Client(coordinator.url)
            values = client.track(tw.Rank("r", over="1h"))
            for _ in range(4 * limits.CROWDED_LOAD):
                values.observe(1.0)
        assert client.dropped > limits.CROWDED_LOAD and client.close(PATIENCE)
    assert coordinator["r"].count().value + client.dropped == 4 * limits.CROWDED_LOAD
    assert caplog.text.count("cannot start") == 1


RECORDS_AND_EXITS = """
import os, tallywire as tw
from tallywire.client import thread
from tallywire.transports import sockets

client = tw.Client()
count = client.track(tw.Count("c", method="exact"))
assert client.flush(60)
if os.fork() == 0:
    thread.start_thread = sockets.start_thread = lambda *_: False  # as on Python 3.12, once the exit has begun
    count.observe()
else:
    assert os.wait()[1] == 0
"""


def test_a_child_that_exits_right_after_its_first_call_delivers_it(tmp_path):
    with serving() as coordinator:
        done = run_script(tmp_path, RECORDS_AND_EXITS, coordinator.url.replace("127.0.0.1", "localhost"))
    assert (done.returncode, done.stderr, coordinator["c"].count().value) == (0, "", 1)
