"""Inputs and checks for the statistical tests. Exact answers come from numpy, never from the product."""

import itertools
import math

import numpy as np
import pytest

import tallywire as tw

KINDS = ["count", "frequency", "rank"]
RANDOM_METHODS = ["dithered", "randomized", "sampling"]
ARRIVALS = ["one site", "round robin", "skewed"]
VALUES = ["sorted", "periodic", "tied"]
ITEMS = ["zipf", "distinct", "flat"]


def grid(quick, **axes):
    """Parametrize a test with every combination of the axes. Only those with the values in `quick` are not slow."""
    cases = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    marks = [() if quick.items() <= case.items() else pytest.mark.slow for case in cases]
    assert () in marks, "no case is left in the default run"
    params = [pytest.param(*case.values(), marks=mark) for case, mark in zip(cases, marks, strict=True)]
    return pytest.mark.parametrize(list(axes), params)


def elements(shape, n):
    rng, index = np.random.default_rng(99), np.arange(n)
    return {
        "sorted": lambda: index.astype(float),
        "periodic": lambda: (index % 64).astype(float),
        "tied": lambda: rng.choice([0.0, 1.0, 2.0, 50.0], n, p=[0.55, 0.3, 0.13, 0.02]),
        "zipf": lambda: rng.zipf(1.3, n) % 10_000,
        "distinct": lambda: np.where(index % 5, index + 10, 1),  # all distinct but for one heavy item
        "flat": lambda: np.where(index < n // 3, index + 10, index % 6),  # near-equal heavy items that start late
    }[shape]()


def drawn(kind, n, rng):
    """Items of which a quarter are 1 and many occur once, or values of which half are below 1."""
    return rng.zipf(1.3, n) if kind == "frequency" else rng.lognormal(size=n)


def probe(kind, answers, data):
    """The bounds of the count, of item 1 or of the rank of 1, and the true answer."""
    if kind == "count":
        return answers.count(), len(data)
    return (answers.frequency(1), (data == 1).sum()) if kind == "frequency" else (answers.rank(1), (data < 1).sum())


def schedule(arrivals, n, sites, growth=0.04):
    """(site, start, stop) of each batch. Batches grow with the stream, and do not depend on any seed."""
    rng, start, turn = np.random.default_rng(7), 0, 0
    skew = 1 / np.arange(1, sites + 1) ** 1.5
    while start < n:
        stop = min(n, start + 1 + int(start * growth))
        if arrivals == "skewed":
            site = int(rng.choice(sites, p=skew / skew.sum()))
        else:
            site = turn % sites if arrivals == "round robin" else 0
        yield site, start, stop
        start, turn = stop, turn + 1


def feed(simulation, data, batches, name="x"):
    """Yield the number of elements so far after each batch."""
    for site, start, stop in batches:
        simulation.sites[site][name].observe_many(data[start:stop])
        yield stop


def fed(simulation, data, batches):
    for _ in feed(simulation, data, batches):
        pass
    return simulation["x"]


def assert_unbiased(estimates, truth):
    assert np.std(estimates) > 0
    assert abs(np.mean(estimates) - truth) <= 3.7 * np.std(estimates) / math.sqrt(len(estimates)), "biased"


def trials(metric, data, arrivals, count, sites=4):
    batches = list(schedule(arrivals, len(data), sites, growth=0.3))
    return [fed(tw.Simulation([metric], sites, seed), data, batches) for seed in range(count)]
