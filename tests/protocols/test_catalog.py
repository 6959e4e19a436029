"""A method is imported when a metric that uses it is made, and nothing is imported while it runs."""

import pickle
import subprocess
import sys

import tallywire as tw
from tallywire.protocols.catalog import METHODS

RUN = """
import pickle, sys
import numpy as np
import tallywire as tw

def loaded():
    return {name.split(".")[2] for name in sys.modules if name.startswith("tallywire.protocols.")}

assert not loaded() & {*sys.argv[1:], "migrations"}, loaded()
tw.Count("made here", method="exact")
assert loaded() & {*sys.argv[1:]} == {"exact"}, loaded()

metrics = pickle.load(sys.stdin.buffer)
assert loaded() >= {*sys.argv[1:]}, loaded()
values = np.random.default_rng(1).zipf(1.3, 6000)
simulation = tw.Simulation(metrics, 2, seed=1)
before = set(sys.modules)
for site in simulation.sites:
    for metric in metrics:
        site[metric.name].observe_many(values[:5])
        site[metric.name].observe_many(values)
assert set(sys.modules) == before, set(sys.modules) - before
assert "migrations" not in loaded()
"""


def test_methods_are_imported_when_metrics_are_made_or_unpickled():
    kinds = tw.Count, tw.Frequency, tw.Rank
    metrics = [kind(f"{method} {kind.kind}", 0.2, 0.2, method) for kind in kinds for method in (*METHODS, "mirror")]
    metrics += [tw.Count("copies", method="randomized", horizon=10**6), tw.Distinct("distinct")]
    done = subprocess.run([sys.executable, "-c", RUN, *METHODS], input=pickle.dumps(metrics), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
