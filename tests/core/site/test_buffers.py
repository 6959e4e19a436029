"""An exception at any line of a recording call loses at most that call, and a recording call imports nothing."""

import asyncio
import itertools
import sys

import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.site.buffers import BufferedRecorder
from tests.support import Interrupt, eventually, free_url, joined, raising_at, run_script, serving, wait_for

#: Each records one element under a label, in its own way.
CALLS = {
    "observe": lambda recorder, label: recorder.observe(1.0, label=label),
    "slow path": lambda recorder, label: recorder.observe(np.float32(1), label=[label]),
    "handle": lambda recorder, label: recorder.labels(label).observe(1.0),
    "batch": lambda recorder, label: recorder.observe_many([1.0], label=label),
    "timer": lambda recorder, label: recorder.time(label)(lambda: None)(),
    "partly bad batch": lambda recorder, label: recorder.observe_many([1.0, None], label=label),
    "bad call, then a good one": lambda recorder, label: (recorder.observe(None), recorder.observe(1.0, label=label)),
}
METRIC = tw.Rank("r", method="exact", over="1h", by="step", max_labels=4000)
MARKER = 5.0  # the value of the calls that are left alone


class Sweep:
    """Makes a call again and again under a new label, and raises one line later each time."""

    def __init__(self, recorder, call, *, warm, error=Interrupt):
        self.recorder, self.call, self.warm, self.error = recorder, call, warm, error
        self.labels = []

    def __iter__(self):
        """After each round it yields how many elements must have arrived by then, with no flush."""
        for step in itertools.count():
            self.labels.append(label := str(step))
            for _ in range(self.warm):
                self.recorder.observe(MARKER, label=label)
            try:
                with raising_at(step, self.error) as raised:
                    self.call(self.recorder, label)
            except self.error:
                pass
            else:
                assert not raised, f"the application's exception was swallowed {raised[0]}"
                return
            self.recorder.observe(MARKER, label=label)
            yield label, self.warm + 1

    def check(self, view):
        assert len(self.labels) > 10
        for label in self.labels[:-1]:
            assert markers(view, label) == self.warm + 1 and view.label(label).rank(MARKER).value in (0, 1)


def markers(view, label):
    part = view.label(label)
    return part.count().value - part.rank(MARKER).value


# A first call makes a buffer, and the one after a whole grant renews it.
WARM = [0, limits.BATCH_LOAD + 2]


@pytest.mark.parametrize("warm", WARM)
@pytest.mark.parametrize("call", CALLS)
def test_a_client_goes_on_after_an_exception_at_any_line(call, warm):
    with serving() as coordinator, joined(coordinator, linger=0) as client:
        sweep = Sweep(client.track(METRIC), CALLS[call], warm=warm)
        assert client.flush()
        for label, expected in sweep:
            wait_for(lambda label=label, n=expected: markers(coordinator["r"], label) == n, 20, pause=0.0005)
    sweep.check(coordinator["r"])


@pytest.mark.parametrize("error", [Interrupt, TimeoutError, KeyboardInterrupt])
@pytest.mark.parametrize("own_thread", [False, True], ids=["connect", "client"])
async def test_also_while_the_call_waits_for_room(monkeypatch, own_thread, error):
    monkeypatch.setattr(limits, "CROWDED_LOAD", 0)
    monkeypatch.setattr(limits, "FULL_LOAD", 0)
    with serving() as coordinator, joined(coordinator, linger=0) as client:
        async with tw.connect(coordinator.url, "on the loop", linger=0) as on_loop:
            site = client if own_thread else on_loop
            sweep = Sweep(site.track(METRIC), CALLS["observe"], warm=0, error=error)
            await eventually(lambda: "r" in coordinator)
            for label, expected in sweep:
                await eventually(lambda label=label, n=expected: markers(coordinator["r"], label) == n)
    sweep.check(coordinator["r"])
    assert site.dropped == 0


def test_also_before_the_first_contact():
    with tw.Client(url := free_url(), wait=False) as client:
        sweep = Sweep(client["r"], CALLS["observe"], warm=1)
        list(sweep)
        with serving([METRIC], url) as coordinator:
            assert client.close(60)
    sweep.check(coordinator["r"])


FORKS = """
import itertools, os, signal, sys, time, tallywire as tw
from tests.support import Interrupt, raising_at

client = tw.Client(linger=0)
count = client.track(tw.Count("c", method="exact", by="step", max_labels=4000))
assert client.flush(60)
for step in itertools.count():
    if os.fork() == 0:
        signal.alarm(20)
        try:
            with raising_at(step):
                count.observe(label="interrupted")
            os._exit(1)
        except Interrupt:
            count.observe(label=step)
        with tw.Remote() as remote:  # no flush, which would start the thread by itself
            while not remote["c"].label(step).count().value:
                time.sleep(0.001)
        os._exit(0)
    if status := os.wait()[1]:
        break
assert os.waitstatus_to_exitcode(status) == 1, step
print(step)
"""


@pytest.mark.slow
def test_also_in_the_call_that_starts_a_forked_childs_thread(tmp_path):
    with serving() as coordinator:
        done = run_script(
            tmp_path, FORKS.replace("from tests", f"sys.path[:0] = {sys.path}\nfrom tests"), coordinator.url
        )
    assert done.returncode == 0, done.stderr
    steps = int(done.stdout)
    assert steps > 100 and [coordinator["c"].label(step).count().value for step in range(steps)] == [1] * steps


async def test_the_sweep_notices_a_flag_that_is_set_before_its_work(monkeypatch):
    def room_first(recorder, buffer, post=BufferedRecorder._post):
        buffer.room = iter(bytearray(limits.BATCH_LOAD))
        post(recorder, buffer)

    monkeypatch.setattr(BufferedRecorder, "_post", room_first)
    async with tw.Swarm([METRIC], 1) as swarm:
        sweep = Sweep(swarm.sites[0]["r"], CALLS["observe"], warm=0)
        await asyncio.to_thread(list, sweep)
        await swarm.settle()
        with pytest.raises(AssertionError):
            sweep.check(swarm["r"])


IMPORTS = """
import datetime, decimal, sys, numpy as np, tallywire as tw

client = tw.Client()
kinds = [tw.Count, tw.Frequency, tw.Rank, tw.Distinct]
options = [{"over": "5m"}, {}, {"method": "exact"}, {"method": "randomized"}, {"window": "1m", "by": "x"}]
metrics = [kind(f"{kind.kind} {place}", **own) for kind in kinds for place, own in enumerate(options)]
recorders = [(client.track(metric), metric.by and "a") for metric in metrics]
values = [None, 1, 1.5, "a", "é" * 20_000, ("a", 1), np.float32(1), datetime.timedelta(1), decimal.Decimal(1), object()]
batches = [values, np.arange(100_000), np.array([1.0, np.nan]), np.array(["a"]), iter([1]), 5]
assert client.flush(60)

before = set(sys.modules)
for recorder, label in recorders:
    for value in values:
        recorder.observe(value, label=label)
        recorder.labels(*filter(None, [label])).observe(value, 3)
    for batch in batches:
        recorder.observe_many(batch, label=label)
    with recorder.time(label):
        pass
assert client.close(60)
print(*set(sys.modules) - before)
"""


def test_recording_imports_nothing(tmp_path):
    """A signal handler that records while its thread is in the middle of that import would hang."""
    with serving() as coordinator:
        done = run_script(tmp_path, IMPORTS, coordinator.url)
    assert (done.returncode, done.stdout.split()) == (0, []), done.stderr[-2000:]
