"""The yardsticks of the traffic benchmarks measure what they say."""

import numpy as np
import pytest

from benchmarks import middleware, slowdown, workloads
from benchmarks.ways import outcome, timers
from benchmarks.ways.tracked import Network, batches, metrics_for

WORKLOAD = workloads.incident(40, sites=2, window=100)


def window_values(now, known_until):
    start = (now // 20 - 4) * 20
    parts = (events.between(start, until) for events, until in zip(WORKLOAD.played, known_until, strict=True))
    return np.concatenate([part.values for part in parts])


def test_the_truth_is_that_of_the_kept_panes():
    for now, quantiles in list(zip(outcome.probes(WORKLOAD), outcome.truth(WORKLOAD), strict=True))[::17]:
        expected = np.quantile(window_values(now, [now, now]), outcome.SHARES, method="inverted_cdf")
        assert quantiles == pytest.approx(expected, rel=0.001)


def test_a_timer_knows_what_it_has_flushed_to_within_its_precision():
    answers = timers.timed_answers(WORKLOAD, 10, timers.to_precision)
    for now, quantiles in list(zip(outcome.probes(WORKLOAD), answers, strict=True))[::17]:
        flushed = [(now - phase) // 10 * 10 + phase for phase in (2.5, 7.5)]
        expected = np.quantile(window_values(now, flushed), outcome.SHARES, method="inverted_cdf")
        assert quantiles == pytest.approx(expected, rel=0.011)


def test_an_answer_that_is_two_seconds_old_lags_by_two_seconds():
    stale = outcome.believed(WORKLOAD, *zip(*((it.values, it.times + 2) for it in WORKLOAD.played), strict=True))
    assert outcome.lag(WORKLOAD, stale, outcome.truth(WORKLOAD)) == pytest.approx(2, abs=0.5)


def test_a_timer_sends_thirty_frames_from_each_site_in_five_minutes():
    assert timers.remembering_timer(WORKLOAD, 10).cost.frames == 2 * 30


def test_the_timer_lists_as_many_items_as_the_default_error_resolves():
    workload = workloads.incident(1000, played=4)
    items = np.concatenate([events.between(600, 900).items for events in workload.played])
    assert np.count_nonzero(np.bincount(items) > 0.01 * len(items)) == timers.TOP


def test_the_timer_sends_a_name_only_once():
    connection = timers.Connection(WORKLOAD)
    assert connection.numbered(np.array([7, 7, 9]))[1] > 0
    assert connection.numbered(np.array([9, 7]))[1] == 0


def test_the_timer_sends_only_registers_that_have_risen():
    registers = timers.Registers()
    assert registers.risen_bytes(np.arange(100)) > 100
    assert registers.risen_bytes(np.arange(100)) == 0


def test_the_middleware_section_feeds_every_metric_that_the_middleware_declares():
    paths, clients = workloads.web_requests(5, played=1, seconds=20)
    network = Network(middleware.middleware_metrics(), sites=1, played=1)
    network.record(0, middleware.recorded(paths, clients, [workloads.in_flight(paths.played[0])], 0, slice(50)))
    assert {metric.name: network[metric.name].count().value for metric in middleware.middleware_metrics()} == {
        "latency": 50,
        "paths": 50,
        "clients": 50,
        "unique_clients": 50,
        "requests_in_flight": 1,
    }
    assert network["latency"].where(status=200).count().value > 40


def test_the_requests_in_flight_are_those_that_have_begun_and_not_ended():
    events = workloads.web_requests(30, played=1, seconds=20)[0].played[0]
    starts = events.times - events.values
    assert workloads.in_flight(events).tolist() == [sum((starts <= end) & (end < events.times)) for end in events.times]


def test_the_exact_p99_moves_once_a_hundredth_of_the_window_is_slow():
    workload = workloads.turning_slow(0.1, onset=305, sites=2)
    seconds = slowdown.delay(workload, 0.99, [events.times for events in workload.played])
    assert 0.1 * seconds == pytest.approx(0.01 * (245 + seconds), rel=0.1)  # the window began at 60


@pytest.mark.parametrize("method", ["mirror", "dithered"])
def test_the_counted_bytes_are_those_of_the_coordinators_own_meter(method):
    network = Network(metrics_for(WORKLOAD, method), sites=2, played=2)
    for second in range(10):
        network.now = second
        for site, events in enumerate(WORKLOAD.played):
            network.record(site, batches(WORKLOAD, events.between(second, second + 1)))
    assert network.cost.bytes == network.traffic.bytes
    assert network["latency"].count().value == pytest.approx(400, rel=0.2)
