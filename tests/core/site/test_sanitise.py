"""Metrics that are declared in code: their recorders never raise, and nothing is lost in silence."""

import gc
import logging
import math
import threading
import time
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tests.support import PATIENCE, counts, free_url, joined, problems, run_script, serving, wait_for

LATENCY = tw.Rank("latency", over="5m", by=("route", "status"), unit="s")
PATHS = tw.Frequency("paths", method="exact")


class Hostile:
    def __repr__(self):
        raise RuntimeError("no")

    __hash__ = __iter__ = __repr__


def test_a_client_without_arguments_declares_before_there_is_a_coordinator(monkeypatch):
    monkeypatch.setenv("TALLYWIRE_URL", url := free_url())
    with tw.Client() as client:
        latency = client.track(LATENCY)
        latency.observe(0.02, label=("/a", 200))
        latency.labels("/a", 500).observe(0.02)
        latency.labels(status="200", route="/b").observe_many([0.02, 0.02])
        client.track(PATHS).observe("/a", 3)
        client.track(tw.Distinct("users", over="5m")).observe_many(["u", "v", "u"])
        assert client.track(LATENCY) is latency is client["latency"]
        assert "latency" in client and "other" not in client and 0 not in client
        assert not client.flush(timeout=0.05)
        with serving(url=url) as coordinator:
            assert client.close(PATIENCE)
    assert coordinator["latency"].labels() == [("/a", "200"), ("/a", "500"), ("/b", "200")]
    assert coordinator["latency"].where(status=200).count().value == 3
    assert counts(coordinator["paths"]) == {"/a": 3}
    assert round(coordinator["users"].distinct().value) == 2
    assert client.problems == {} == problems(coordinator)


async def test_an_async_site_tracks_too():
    async with tw.serve(url="memory://tracks") as coordinator:
        async with tw.connect(coordinator.url) as site:
            paths = site.track(PATHS)
            paths.observe("/a")
            paths.observe(None)
            await site.flush()
            assert counts(coordinator["paths"]) == {"/a": 1}
        paths.observe("/late")
        assert site.dropped == 2


def test_two_clients_of_one_process_have_different_names():
    with serving() as coordinator, joined(coordinator) as first, joined(coordinator) as second:
        assert second.name == f"{first.name}-2"


BAD_CALLS = [
    lambda it: it.observe(None, label=("/a", 200)),
    lambda it: it.observe(math.nan, label=("/a", 200)),
    lambda it: it.observe("1", label=("/a", 200)),
    lambda it: it.observe(Hostile(), label=("/a", 200)),
    lambda it: it.observe(1.0, -1, label=("/a", 200)),
    lambda it: it.observe(1.0),
    lambda it: it.observe(1.0, label="/a"),
    lambda it: it.observe(1.0, label=("/a", None)),
    lambda it: it.observe(1.0, label=("/a", [])),
    lambda it: it.observe(1.0, label=Hostile()),
    lambda it: it.observe(1.0, label={"route": "/a"}),
    lambda it: it.observe(1.0, label=("/a", 200), at=5),
    lambda it: it.observe_many(None, label=("/a", 200)),
    lambda it: it.observe_many(Hostile(), label=("/a", 200)),
    lambda it: it.observe_many([1.0], [1, 2], label=("/a", 200)),
    lambda it: it.observe_many([1.0], 7, label=("/a", 200)),
    lambda it: it.labels("/a").observe(1.0),
    lambda it: it.labels("/a", status=200).observe(1.0),
    lambda it: it.labels(path="/a", status=200).observe(1.0),
    lambda it: it.labels([], {}).observe(1.0),
    lambda it: it.time()(lambda: None)(),
]


def test_what_cannot_be_taken_is_counted_logged_once_and_shown(caplog):
    with serving() as coordinator, joined(coordinator) as client:
        latency = client.track(LATENCY)
        latency.observe(1.0, label=("/a", 200))
        for _ in range(3):
            for call in BAD_CALLS:
                call(latency)
        assert client.dropped == sum(client.problems.values()) == 3 * len(BAD_CALLS)
        assert client.flush(PATIENCE)
        assert problems(coordinator) == client.problems
        assert client.problems["latency", "a value must be a finite number"] == 9
        assert coordinator["latency"].count().value == 1
    assert caplog.text.count("from now on only counted") == len(client.problems)


@pytest.mark.parametrize("number", range(len(BAD_CALLS)))
def test_a_strict_client_raises_instead(number):
    with tw.Client("memory://nobody", wait=False, strict=True) as client:
        with pytest.raises((tw.InvalidValue, RuntimeError)):
            BAD_CALLS[number](client.track(LATENCY))
        assert client.problems == {}


def test_long_and_broken_text_is_cut():
    with serving() as coordinator, joined(coordinator) as client:
        paths, latency = client.track(PATHS), client.track(LATENCY)
        paths.observe("/" + "é" * 17_000)
        paths.observe("/\udcff")
        paths.observe(("GET", "x" * 17_000))
        paths.observe_many(["/" + "é" * 17_000, "/a", None], [2, 3, 4])
        latency.observe(1.0, label=("r" * 17_000, 200))
        latency.labels(route="r" * 17_000, status=200).observe(1.0)
    assert counts(coordinator["paths"]) == {
        "/" + "é" * 8191: 3,
        "/?": 1,
        ("GET", "x" * (limits.ITEM_BYTES - 3)): 1,
        "/a": 3,
    }
    ((route, status),) = coordinator["latency"].labels()
    assert (set(route), status, coordinator["latency"].count().value) == ({"r"}, "200", 2)
    assert client.dropped == 4 and sorted(problems(coordinator).values()) == [2, 4, 4]


def test_the_sound_part_of_a_batch_is_kept():
    with serving() as coordinator, joined(coordinator) as client:
        values = client.track(tw.Rank("values", method="exact"))
        values.observe_many(np.array([1.0, np.nan, 2.0, np.inf]))
        values.observe_many(iter([3, None, "4"]), iter([10, 20, 30]))
    assert (coordinator["values"].count().value, client.dropped) == (12, 52)


def test_durations_are_in_the_metrics_unit():
    with tw.Client("memory://nobody", wait=False) as client, client.capture() as recorded:
        for metric in (tw.Rank("plain"), tw.Rank("millis", unit="ms")):
            recorder = client.track(metric)
            recorder.observe(np.timedelta64(2 * 10**9, "ns"))
            recorder.observe(timedelta(seconds=2))
            recorder.observe_many(np.array([2 * 10**9], "timedelta64[ns]"))
    assert recorded == {"plain": [tw.Observation(2)] * 3, "millis": [tw.Observation(2000)] * 3}


def test_capture_takes_the_calls_of_handles_that_were_in_use_and_sends_none():
    with serving() as coordinator, joined(coordinator) as client:
        handle = client.track(LATENCY).labels("/a", 200)
        handle.observe(1.0)
        with client.capture() as recorded:
            handle.observe(2.0)
            client["latency"].observe(3.0, 5, ("/a", 200))
        handle.observe(4.0)
    assert recorded["latency"] == [(2.0, 1, ("/a", "200"), None), (3.0, 5, ("/a", "200"), None)]
    assert recorded["other"] == [] and coordinator["latency"].count().value == 2


def test_a_closed_coordinator_refuses_and_both_sides_say_so():
    with serving([PATHS], closed=True) as coordinator, joined(coordinator) as client:
        typo = client.track(tw.Count("typo", over="5m"))
        for _ in range(2):
            typo.observe(weight=5)
            assert client.flush(PATIENCE)
        assert client.dropped == sum(client.problems.values()) == 10
        assert sum(problems(coordinator).values()) >= 10
        with joined(coordinator, strict=True) as strict:
            typo = strict.track(tw.Count("typo"))
            assert strict.flush(PATIENCE)
            with pytest.raises(tw.InvalidValue, match="'typo' is not recorded"):
                typo.observe()


UNCONFIGURED = """
import tallywire as tw
client = tw.Client()
paths = client.track(tw.Frequency("paths"))
for _ in range(100):
    paths.observe(None)
client.track(tw.Count("latency")).observe()
assert client.flush(60)
print(*sorted({name for name, _ in client.problems}))
"""


def test_an_application_without_logging_is_told_once_on_standard_error(tmp_path):
    with serving([LATENCY]) as coordinator:
        done = run_script(tmp_path, UNCONFIGURED, coordinator.url)
    bad_item, conflict = done.stderr.splitlines()
    assert bad_item.startswith("tallywire: not recorded") and "'paths'" in bad_item
    assert "rank, not a count" in conflict
    assert done.stdout == "latency paths\n"


def test_a_log_handler_that_raises_or_records_stops_nothing():
    class Faulty(logging.Handler):
        def emit(self, record):
            paths.observe("logged")
            if threading.current_thread().name == "tallywire":
                from_its_own_thread.append((client.flush(), client.close()))
            raise OSError("the disk is full")

    from_its_own_thread = []
    logger, handler = logging.getLogger("tallywire"), Faulty()
    with tw.Client(url := free_url(), wait=False) as client:
        paths = client.track(PATHS)
        logger.addHandler(handler)
        try:
            with serving(url=url):
                assert client.flush(PATIENCE)
            wait_for(lambda: from_its_own_thread)
            paths.observe(None)
        finally:
            logger.removeHandler(handler)
        with serving(url=url) as coordinator:
            paths.observe("/a")
            assert client.close(PATIENCE)
    assert counts(coordinator["paths"])["/a"] == 1 and counts(coordinator["paths"])["logged"] >= 2
    assert set(from_its_own_thread) == {(False, False)}


@contextmanager
def without_full_collections():
    """Their length depends on all that earlier tests have left in this process."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("options", [{"over": "5m"}, {"window": "1h"}, {"method": "exact"}], ids=str)
@pytest.mark.parametrize("connected", [True, False])
def test_a_new_label_for_each_event_causes_no_pause_and_no_growth(options, connected):
    """The caller's own work is measured as CPU time. Its only other delay is a wait of `MOMENT_SECONDS`."""
    events = 12_000
    metric = tw.Rank("r", by="user", max_labels=100, **options)
    with serving() as coordinator, tw.Client(coordinator.url if connected else free_url()) as client:
        recorder = client.track(metric)
        longest = 0
        with without_full_collections():
            for number in range(events):
                start = time.thread_time()
                recorder.labels(f"user-{number}").observe(1.0)
                longest = max(longest, time.thread_time() - start)
        assert longest + limits.MOMENT_SECONDS < 0.05
        assert max(len(recorder._by_label), len(recorder._handles)) <= limits.CACHED_LABELS < events
        assert client.close(PATIENCE if connected else 0) == connected
        if connected:
            count = coordinator["r"].count()
            assert count.low <= events <= count.high and client.dropped == 0
            assert coordinator["r"].label("user-0").count().high >= 1
        else:
            assert all(len(getattr(own, "queue", ())) < 2000 for own in client._actor._collector.declared.values())
