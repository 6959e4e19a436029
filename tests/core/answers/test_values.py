"""Answers have values that a person would accept, and not only true bounds. Each truth is counted from the input."""

import math
from collections import Counter

import numpy as np
import pytest

import tallywire as tw
from tests.support import METHODS, Clocked, holds
from tests.world import Disk, Format2Node, World


def busy(sim, seconds, rate=1000):
    """Quick requests for the path `old`, four batches a second."""
    rng = np.random.default_rng(1)
    for _ in range(int(4 * seconds)):
        for site in sim.sites:
            record(site, rng.lognormal(-4, 0.5, rate // 4), "old")
        sim.now += 0.25


def record(site, values, item):
    site["r"].observe_many(values)
    site["c"].observe_many(values)
    site["f"].observe_many([item] * len(values))
    site["d"].observe_many([item] * len(values))


def four_kinds(sites=1, **options):
    kinds = {"r": tw.Rank, "c": tw.Count, "f": tw.Frequency, "d": tw.Distinct}
    return Clocked(*(kind(name, over="5m", **options) for name, kind in kinds.items()), sites=sites)


@pytest.mark.parametrize(
    ("busy_for", "took", "sites"), [(300, 5.0, 1), (300, 0.001, 1), (330, 0.02, 1), (359, 5.0, 1), (300, 5.0, 6)]
)
def test_the_newest_panes_are_right_after_traffic_has_fallen(busy_for, took, sites):
    sim = four_kinds(sites)
    busy(sim, busy_for)
    for _ in range(420 - busy_for):
        sim.now += 0.5
        for site in sim.sites:
            record(site, [took], "new")
        if (elapsed := sim.now % 60) > 5 and sim.now - elapsed >= sim.now // 3600 * 3600 + busy_for:
            count = math.ceil(elapsed) * sites
            assert [sim[name].last(1).count().value for name in "rcf"] == pytest.approx([count] * 3, abs=sites)
            assert sim["d"].last(1).count().value == pytest.approx(count, abs=6 * sites)  # its eps is 5%
        sim.now += 0.4999
    newest = sim["r"].last(1)
    assert newest.quantile(0.5) == pytest.approx([took] * 3, rel=0.021) and not newest.quantile(0.5).wide
    assert newest.mean().value == pytest.approx(took, rel=0.02)
    assert [(item, found.value) for item, found in sim["f"].last(1).top()] == [
        ("new", pytest.approx(60 * sites, rel=0.02))
    ]
    assert holds(sim["r"].count(), (1000 * (busy_for - 120) + 420 - busy_for) * sites)


def test_the_lead_is_in_no_value_after_traffic_has_stopped():
    sim = four_kinds()
    busy(sim, 300.25)
    sim.now += 250  # only the last batch is left in the window
    assert [sim[name].count().value for name in "rcfd"] == [250] * 4
    assert sim["f"].frequency("old").value == pytest.approx(250, rel=0.05)
    assert sim["c"].count().wide


def test_a_site_that_cannot_tell_of_a_fall_still_gives_the_new_values(monkeypatch):
    monkeypatch.setattr("tallywire.protocols.mirror.count.MirrorSite._has_fallen", lambda _: False)
    sim = four_kinds()
    busy(sim, 300)
    for _ in range(60):
        record(sim.sites[0], [5.0], "new")
        sim.now += 0.99
    newest = sim["r"].last(1)
    assert newest.count().value == pytest.approx(60, rel=0.2) and newest.count().wide
    assert newest.quantile(0.5).value == pytest.approx(5, rel=0.02)


def test_bursts_cost_only_a_few_falls_in_a_window(monkeypatch):
    def sent():
        sim = Clocked(tw.Count("c", over="5m", panes=100))
        for step in range(2400):
            sim.now += 0.25
            sim.sites[0]["c"].observe(weight=250 if step % 80 < 40 else 1)
        return sim.traffic.messages

    with_falls = sent()
    monkeypatch.setattr("tallywire.protocols.mirror.count.MirrorSite._has_fallen", lambda _: False)
    assert sent() < with_falls < 3 * sent()


@pytest.mark.parametrize("options", [{"over": "5m"}, {"over": "5m", "method": "exact"}, {"window": "1m"}])
def test_the_rate_of_a_pane_that_has_just_opened_is_near_the_truth_or_unknown(options):
    sim = Clocked(tw.Count("c", **options))
    rates = []
    for step in range(36_000):
        sim.sites[0]["c"].observe()
        sim.now += 0.001
        if step >= 30_000 and step % 7 == 0:
            rates.append(sim["c"].last(1).rate())
        sim.now += 0.009
    known = [rate.value for rate in rates if not math.isnan(rate.value)]
    assert len(known) > 0.95 * len(rates) and min(known) > 87 and max(known) < 113
    assert math.isnan(rates[0].value) and holds(rates[0], 100)


@pytest.mark.parametrize("method", [*METHODS[:-1], "mirror"])
@pytest.mark.parametrize("share", [0, 0.005, 0.008, 0.05])
def test_a_top_list_holds_no_noise_and_says_what_it_cannot_see(method, share):
    sim, rng = Clocked(tw.Frequency("f", method=method), sites=4), np.random.default_rng(2)
    clients = np.where(rng.random(300_000) < share, -1, rng.integers(10_000, size=300_000))
    for number, batch in enumerate(np.split(clients, 1200)):
        sim.sites[number % 4]["f"].observe_many(batch)
    top = sim["f"].top(10)
    truth = Counter(clients.tolist())
    assert [item for item, _ in top] in ([[-1]] if share > 0.01 else [[], [-1]])
    assert top.incomplete and max(count for item, count in truth.items() if item not in dict(top)) <= top.unlisted
    assert top.unlisted < 0.02 * len(clients)


@pytest.mark.parametrize("share", [0.005, 0.0005])
def test_a_rare_one_of_a_few_items_is_close(share):
    sim, rng = Clocked(tw.Frequency("status", over="5m")), np.random.default_rng(3)
    failed = np.zeros(10, int)
    for step in range(2400):
        batch = np.where(rng.random(250) < share, 500, 200)
        failed[step // 240] += np.count_nonzero(batch == 500)
        sim.sites[0]["status"].observe_many(batch)
        if step >= 240 and step % 50 == 0:
            truth = failed[max(step // 240 - 4, 0) :].sum()
            assert sim["status"].frequency(500).value == pytest.approx(truth, rel=0.25)
        sim.now += 0.25
    sim.now -= 0.1
    assert [item for item, _ in sim["status"].top()] == [200, 500] and not sim["status"].top().incomplete


WAYS = [{"over": "5m"}, {"over": "5m", "by": "queue"}, {"method": "mirror"}, {"method": "mirror", "window": "1h"}]


@pytest.mark.parametrize("options", WAYS)
def test_whole_numbers_have_whole_answers_until_a_fraction_comes(options):
    world = World([tw.Rank("r", **options)], disk=Disk())
    node = world.site("a")
    node.record("r", [5] * 50)
    world.settle()
    world.boot()
    assert world["r"].quantile(0.5) == (5, 5, 5) and world["r"].sum().value == 250
    assert [world["r"].rank(value) for value in (4.99, 5, 5.01, 6)] == [(0, 0, 0)] * 2 + [(50, 50, 50)] * 2
    node.record("r", [200] * 5000)
    world.settle()
    assert world["r"].quantile(0.9).value == 200 and holds(world["r"].quantile(0.9), 200)
    node.record("r", [201] * 50)
    world.settle()
    assert holds(world["r"].sum(), 250 + 200 * 5000 + 201 * 50)
    node.record("r", [4.97])  # which the site may hold back
    world.settle()
    assert holds(world["r"].quantile(0), 4.97) and holds(world["r"].rank(5), 1)


@pytest.mark.parametrize("value", [999, 1000, 1001])
def test_the_sum_of_a_few_large_whole_numbers_is_not_taken_to_be_exact(value):
    world = World([tw.Rank("r", over="5m", by="queue")])
    world.site("a").record("r", [value] * 3, queue="mail")
    world.settle()
    assert holds(world["r"].sum(), 3 * value)


def test_a_short_list_bounds_the_items_that_it_leaves_out():
    sim = Clocked(tw.Frequency("f", over="5m"))
    sim.sites[0]["f"].observe_many(["a"] * 5000 + ["b"] * 3000)
    assert 3000 <= sim["f"].top(1).unlisted < 3200


def test_answers_are_whole_again_once_the_fractions_have_left_the_window():
    world = World([tw.Rank("r", over="5m")])
    old, new = world.site("old", kind=Format2Node), world.site("new")
    old.record("r", [4.97])
    world.time += 60
    new.record("r", [5])
    world.settle()
    assert holds(world["r"].quantile(0), 4.97) and world["r"].last(1).quantile(0) == (5, 5, 5)
