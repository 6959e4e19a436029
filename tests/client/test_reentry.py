"""Recording in the middle of recording: from signal handlers and finalizers, and beside a thread that is stuck."""

import gc
import threading

import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.site.collector import Collector
from tests.support import PATIENCE, joined, run_script, serving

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
