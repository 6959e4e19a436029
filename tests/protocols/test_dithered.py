"""The steps in the proofs of `dithered`: cells, dials and nodes, also when sites come and go."""

import math

import numpy as np
import pytest

import tallywire as tw
from benchmarks.halves import Stream, batch_of
from tallywire.protocols import Batch, Setting
from tallywire.protocols.dithered.count import BOUND
from tallywire.protocols.dithered.frequency import Dials, FrequencyCoordinator, FrequencySite
from tallywire.protocols.dithered.rank import RankSite
from tallywire.protocols.summaries import FORWARDED, TIMES

from .support import (
    KINDS,
    assert_unbiased,
    drawn,
    grid,
    probe,
    schedule,
    trials,
)


@pytest.mark.slow
def test_dithered_count_error_is_uniform_on_its_cell():
    views = trials(tw.Count("x", 0.1, 0.2), range(9000), "round robin", 600)
    step = 512  # the largest power of two below 0.1 · 9000 · √(6 / (4 ln 10))
    assert np.var([view.count().value for view in views]) == pytest.approx(4 * step**2 / 12, rel=0.2)


def test_a_dial_keeps_one_term_of_error_as_its_step_grows():
    rng, errors = np.random.default_rng(3), []
    for _ in range(4000):
        dials = Dials(8, rng)
        errors.append(sum(dials.turn("a", step // 2, step) * step - step // 2 for step in (10, 20, 40, 80, 100)))
    assert_unbiased(errors, 0)
    assert np.var(errors) <= 100**2 / 4 and np.abs(errors).max() < 100


@pytest.mark.parametrize("in_bulk", [False, True])
def test_eviction_keeps_a_dial_unbiased(in_bulk):
    rng, estimates = np.random.default_rng(4), []
    for _ in range(600):
        dials, turns = Dials(4, rng), 0
        for burst in range(12):
            batch = tw.protocols.Batch(["rare", *range(8 * burst, 8 * burst + 8)], np.array([3, *[9] * 8]))
            pairs = dials.turn_all(batch, 20) if in_bulk else [(item, dials.turn(item, n, 20)) for item, n in batch]
            turns += dict(pairs).get("rare", 0)
            assert "rare" not in dials.slots and len(dials.slots) <= 5
        estimates.append(20 * turns)
    assert_unbiased(estimates, 36)
    assert np.var(estimates) <= 20 * 36


def test_a_broadcast_does_not_change_which_weighted_values_an_open_node_gets():
    """The node's own sample may have caused the broadcast, so acting on it would bias the ranks."""
    sent = []
    for hears in (False, True):
        site = RankSite(Setting(0.05, 0.1, 8), np.random.default_rng(6))
        site.on_element(1.0, 10**5)
        site.on_element(2.0, 1)
        if hears:
            site.on_message((BOUND, 10**6))
        assert site.filled == 1
        sent.append(list(site.on_element(1.5, 3 * site.plan.stride)))
    assert sent[0] == sent[1] == [(TIMES, 1.5, 3 * site.plan.stride)]


def test_dials_stay_within_their_radius_when_news_comes_only_with_an_acknowledgement():
    """The proof has steps that do not depend on the dials. Here they do, as much as a link could make them."""
    setting = Setting(0.1, 0.01, 8)
    found = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        sites = [FrequencySite(setting, rng) for _ in range(8)]
        coordinator = FrequencyCoordinator(setting, rng)
        news = []
        for site, start, stop in schedule("round robin", 20_000, 8, growth=0.03):
            sent = sites[site].on_element("a", stop - start)
            for message in sent:
                news = [effect.message for effect in coordinator.on_message(site, message)] or news
            for message in news if any(message[0] in FORWARDED for message in sent) else ():
                sites[site].on_message(message)
        reading = coordinator.reading()
        found.append((reading.items["a"] - 20_000) / reading.error.likely)
    assert np.abs(found).max() < 1 and abs(np.mean(found)) < 0.1


def test_the_summary_of_an_unfinished_node_is_unbiased():
    data = np.random.default_rng(1).permutation(21_900)
    estimates = []
    for seed in range(400):
        stream = Stream("dithered", "rank", Setting(0.02, 0.1, 1), seed)
        stream.feed(0, batch_of("rank", data))
        assert stream.sites[0].filled > 2 * stream.sites[0].plan.stride
        stream.leave(0)
        estimates.append(stream.answers().rank(15_000)[0])
    assert abs(np.mean(estimates) - 15_000) <= 3.7 * np.std(estimates) / math.sqrt(len(estimates))


@grid({"kind": "count"}, kind=KINDS)
def test_short_lived_dithered_sites_are_unbiased_and_within_their_radius(kind):
    data = drawn(kind, 12_000, np.random.default_rng(4))
    found = []
    for seed in range(60):
        stream = Stream("dithered", kind, Setting(0.15, 0.01, 2), seed)
        for site, own in enumerate(np.split(data, 30)):
            stream.feed(site, batch_of(kind, own[:4]))
            stream.feed(site, batch_of(kind, own[4:]))
            stream.leave(site, cleanly=site % 2)
        (value, _, high), truth = probe(kind, stream.answers(), data)
        found.append((value - truth, high - value))
    errors, radii = np.array(found).T
    assert abs(errors.mean()) <= 3.7 * errors.std() / math.sqrt(len(errors))
    assert 0 < errors.std() * math.sqrt(2 * math.log(2 / 0.01)) <= radii.min()


@pytest.mark.parametrize("kind", ["frequency", "rank"])
def test_newcomers_to_a_crowded_stream_skip_the_opening_phase(kind):
    words = {}
    for released in (True, False):
        stream = Stream("dithered", kind, Setting(0.03, 0.01, 8))
        stream.work(-1, drawn(kind, 10**6, np.random.default_rng(5)))
        stream.words = 0
        for worker in range(200):
            if released:
                stream.released.add(worker)
            stream.work(worker, drawn(kind, 1000, np.random.default_rng(worker)))
            stream.leave(worker)
        words[released] = stream.words
    assert words[False] < words[True] / 2


def test_a_count_is_read_in_the_cell_that_holds_it_whatever_the_site_has_heard():
    rng = np.random.default_rng(6)
    stream = Stream("dithered", "count", Setting(0.05, 0.1, 2))
    stream.released.update(range(0, 40, 2))
    n = 0
    for site, weight in zip((rng.zipf(1.3, 3000) % 40).tolist(), rng.integers(1, 30, 3000).tolist(), strict=True):
        stream.feed(site, Batch([None], np.array([weight])))
        n += weight
        reading = stream.coordinator.reading()
        assert abs(reading.count - n) <= reading.count_error.sure
