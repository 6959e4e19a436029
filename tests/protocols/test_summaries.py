"""Pruning and folding move no answer by more than they say."""

import numpy as np

from tallywire.protocols.summaries import FoldedItems, FoldedPoints, Summary

from .support import grid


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


ORDERS = {
    "random": lambda index: np.random.default_rng(1).normal(size=len(index)),
    "rising": lambda index: index,
    "falling": lambda index: -index,
    "closing in": lambda index: (-1) ** index / (1 + index),
    "tied": lambda index: np.where(index % 2, 7, index),
}


@grid({"order": "closing in"}, order=ORDERS)
def test_folding_moves_no_rank_by_more_than_it_says(order):
    values = ORDERS[order](np.arange(40_000.0))
    weights = np.where(np.arange(len(values)) % 1000, 1, 500)
    points = FoldedPoints(0.1)
    for value, weight in zip(values.tolist(), weights.tolist(), strict=True):
        points.add([value], weight)
        points.fold()
    kept, kept_weights = points.joined()
    probes = np.concatenate([kept, np.nextafter(kept, np.inf)])
    errors = [kept_weights[kept < x].sum() - weights[values < x].sum() for x in probes]
    assert points.error / 2 < np.abs(errors).max() <= points.error <= 0.1 * weights.sum() / 20 + 1
    assert (kept.min(), kept.max(), kept_weights.sum()) == (values.min(), values.max(), weights.sum())
    assert len(kept) <= 1000


def test_folding_moves_no_item_by_more_than_it_says():
    rng = np.random.default_rng(2)
    items = rng.zipf(1.2, 20_000) % 5000
    gains = rng.choice([-3, 1, 5], len(items))
    table = FoldedItems(100)
    for item, gain in zip(items.tolist(), gains.tolist(), strict=True):
        table.estimates[item] = table.estimates.get(item, 0) + gain
        table.fold()
    errors = np.bincount(items, gains, 5000) - [table.estimates.get(item, 0) for item in range(5000)]
    assert table.error / 2 < np.abs(errors).max() <= table.error <= np.abs(gains).sum() / 101
    assert len(table.estimates) <= 113
