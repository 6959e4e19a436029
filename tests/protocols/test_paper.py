"""The paper's claims, and the same for `dithered`."""

import math

import numpy as np
import pytest

import tallywire as tw
from tallywire.protocols import Setting
from tallywire.protocols.dithered.count import BOUND
from tallywire.protocols.dithered.frequency import Dials, FrequencyCoordinator, FrequencySite
from tallywire.protocols.dithered.rank import RankSite
from tallywire.protocols.randomized import count as randomized_count
from tallywire.protocols.randomized import frequency as randomized_frequency
from tallywire.protocols.summaries import FORWARDED, TIMES, Summary
from tests.support import METHODS

from .workloads import ARRIVALS, VALUES, elements, fed, feed, schedule


def assert_unbiased(estimates, truth):
    assert np.std(estimates) > 0
    assert abs(np.mean(estimates) - truth) <= 3.7 * np.std(estimates) / math.sqrt(len(estimates)), "biased"


def trials(metric, data, arrivals, count, sites=4):
    batches = list(schedule(arrivals, len(data), sites, growth=0.3))
    return [fed(tw.Simulation([metric], sites, seed), data, batches) for seed in range(count)]


def count_estimates(trials, arrivals_at, nbars):
    """One site at the given n̄ for each batch, so that p is lowered in between."""
    setting, rng, estimates = Setting(0.5, 0.25, 1), np.random.default_rng(1), []  # so 1/p = n̄/4
    for _ in range(trials):
        site, coordinator = randomized_count.CountSite(setting, rng), randomized_count.CountCoordinator(setting, rng)
        for arrivals, nbar in zip(arrivals_at, nbars, strict=True):
            for message in [*site.on_message((0, nbar)), *(site.on_element(None, arrivals) if arrivals else ())]:
                coordinator.on_message(0, message)
        estimates.append(coordinator.reading().count)
    return estimates


@pytest.mark.parametrize("n", [1, 5, 16, 60])
def test_lemma_2_1_count_is_unbiased_with_variance_below_one_over_p_squared(n):
    estimates = count_estimates(6000, [n], [64])
    assert_unbiased(estimates, n)
    assert np.var(estimates) == pytest.approx(16 * 15 * (1 - (15 / 16) ** n), rel=0.15)


@pytest.mark.parametrize("nbar", [16, 32])
def test_section_2_1_lowering_p_keeps_the_count_unbiased(nbar):
    assert_unbiased(count_estimates(20_000, [7, 0], [8, nbar]), 7)


def test_lowering_p_without_the_step_back_is_noticed(monkeypatch):
    thin = randomized_count.CountSite._thin

    def without_the_step_back(site):
        out = thin(site)
        return [out[0], (out[1][0], site.last + 1)] if len(out) == 2 and site.last else out

    monkeypatch.setattr(randomized_count.CountSite, "_thin", without_the_step_back)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased(count_estimates(20_000, [7, 0], [8, 16]), 7)


@pytest.mark.parametrize("copies", [4, 16, 29, 100])
def test_lemma_3_1_frequency_is_unbiased_with_variance_below_3_1_over_p_squared(copies):
    setting, rng, estimates = Setting(0.5, 0.5, 1), np.random.default_rng(2), []
    for _ in range(5000):
        site = randomized_frequency.FrequencySite(setting, rng)
        coordinator = randomized_frequency.FrequencyCoordinator(setting, rng)
        site.on_message((0, 200))
        for message in [*site.on_element("a", 1), *site.on_element("a", copies - 1)]:
            coordinator.on_message(0, message)
        estimates.append(coordinator.reading().items.get("a", 0))
    assert coordinator.largest == 16
    assert_unbiased(estimates, copies)
    q, f = 15 / 16, copies  # the closed form in docs/guarantees.md
    exact = 2 * q * (1 - q**f) * 256 + q**f * (32 * f + f * f - f + 16 * f * q)
    assert np.var(estimates) == pytest.approx(exact, rel=0.12) and exact <= 3.1 * 256


@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("method", ["randomized", "dithered", "sampling"])
def test_theorem_2_1_count_over_all_rounds(method, arrivals):
    estimates = [view.count().value for view in trials(tw.Count("x", 0.1, 0.2, method), range(9000), arrivals, 250)]
    assert_unbiased(estimates, 9000)
    assert np.var(estimates) <= 0.2 * 900**2


@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("method", ["randomized", "dithered"])
def test_theorem_3_1_frequency_over_all_rounds(method, arrivals):
    data = elements("zipf", 5000)
    views = trials(tw.Frequency("x", 0.1, 0.2, method), data, arrivals, 120)
    estimates = [view.frequency(1).value for view in views]
    assert_unbiased(estimates, (data == 1).sum())
    assert np.var(estimates) <= 0.2 * 500**2


@pytest.mark.parametrize(("arrivals", "shape"), list(zip(ARRIVALS * 2, VALUES + VALUES[1:] + VALUES[:1], strict=True)))
@pytest.mark.parametrize("method", ["randomized", "dithered"])
def test_theorem_4_1_rank_over_all_rounds(method, arrivals, shape):
    data = elements(shape, 12_000)
    probe = np.quantile(data, 0.7)
    estimates = [view.rank(probe).value for view in trials(tw.Rank("x", 0.1, 0.2, method), data, arrivals, 80)]
    assert_unbiased(estimates, (data < probe).sum())
    planned = 0.2 / 2 if method == "randomized" else 1 / (2 * math.log(2 / 0.2))  # for Chebyshev, or for Hoeffding
    assert np.var(estimates) <= planned * 1200**2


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


def test_a_pruned_summary_selects_within_half_its_gap():
    rng = np.random.default_rng(5)
    values, weights = rng.integers(3000, size=20_000).astype(float), rng.integers(1, 4, 20_000)
    summary = Summary.exact(values[:500], weights[:500])
    for start in range(500, 20_000, 500):
        summary = summary.merge(Summary.exact(values[start : start + 500], weights[start : start + 500]))
        summary = summary.prune(summary.total // 200)
    everything, chosen = np.sort(np.repeat(values, weights)), summary.select(800)
    targets = np.arange(400, len(everything), 800)
    assert len(summary.values) < 500
    assert (everything.searchsorted(chosen) <= targets + 100).all()
    assert (everything.searchsorted(chosen, "right") >= targets - 100).all()


def cost(kind, sites, eps, n):
    """Words and peak space with each element in a batch of its site, in turn."""
    data = elements("distinct" if kind is tw.Frequency else "sorted", n)
    simulation, space = tw.Simulation([kind("x", eps, 0.5, "randomized")], sites, seed=1), 0
    for turn, _ in enumerate(feed(simulation, data, schedule("round robin", n, sites, growth=0.1 / sites))):
        space = max(space, simulation.sites[0].space) if turn % sites == 0 else space
    return simulation.traffic.words, space


@pytest.mark.parametrize("kind", [tw.Frequency, tw.Rank])
def test_table_1_words_grow_as_root_k_over_eps_times_log_n_and_space_shrinks_with_k(kind):
    words, space = cost(kind, 2, 0.1, 400_000)
    more_sites, less_space = cost(kind, 32, 0.1, 400_000)
    finer, more_space = cost(kind, 2, 0.025, 400_000)
    assert 1.5 < more_sites / words < 5 and less_space < space / 2
    assert 2.4 < finer / words < 7 and more_space > 2 * space
    assert 1.1 < words / cost(kind, 2, 0.1, 40_000)[0] < 2


def test_table_1_count_space_is_constant():
    for method in METHODS:
        simulation = tw.Simulation([tw.Count("x", method=method)], 4, seed=1)
        fed(simulation, range(10**9), schedule("one site", 10**9, 4, growth=0.5))
        assert simulation.sites[0].space < 10


@pytest.mark.parametrize("arrivals", ["one site", "round robin"])
@pytest.mark.parametrize("kind", [tw.Frequency, tw.Rank])
@pytest.mark.parametrize("method", METHODS[:4])
def test_site_space_stays_level_as_n_grows_tenfold(method, kind, arrivals):
    """Items, which cost time, go from 10⁵ to 10⁶ at a coarser eps. benchmarks/ measures the full size."""
    eps, n = (0.05, 10**6) if kind is tw.Frequency else (0.01, 10**7)
    data = np.arange(n) if kind is tw.Frequency else np.random.default_rng(1).normal(size=n)
    simulation, peak = tw.Simulation([kind("x", eps, method=method)], 4, seed=1), {}
    for done in feed(simulation, data, schedule(arrivals, n, 4, growth=0.02)):
        peak[done <= n // 10] = max([*peak.values(), simulation.sites[0].space])
    assert peak[False] <= 1.5 * peak[True]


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
