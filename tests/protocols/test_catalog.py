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
from tallywire.core.metrics import protocol_of
from tallywire.protocols import Batch
from tallywire.protocols.state import restore, state_of

def loaded():
    return {name.split(".")[2] for name in sys.modules if name.startswith("tallywire.protocols.")}

assert not loaded() & {*sys.argv[1:], "migrations"}, loaded()
tw.Count("made here", method="exact")
assert loaded() & {*sys.argv[1:]} == {"exact"}, loaded()

metrics = pickle.load(sys.stdin.buffer)
assert loaded() >= {*sys.argv[1:]}, loaded()
rng = np.random.default_rng(1)
batches = {"count": Batch.of(None, 6000), "rank": Batch(rng.normal(size=6000))}
items = Batch(list(range(1000)), rng.integers(1, 12, 1000))
before = set(sys.modules)
for metric in metrics:
    protocol, setting = protocol_of(metric, 2)
    site, coordinator = protocol.site(setting, rng), protocol.coordinator(setting, rng)
    batch = batches.get(metric.kind, items)
    for message in [*site.on_batch(batch), *site.on_batch(batch), *site.hand_over()]:
        coordinator.check(0, [message])
        coordinator.on_message(0, message)
    coordinator.reading()
    restore(protocol.coordinator(setting, rng), state_of(coordinator))
assert set(sys.modules) == before, set(sys.modules) - before
assert "migrations" not in loaded()
"""


def test_methods_are_imported_when_metrics_are_made_or_unpickled():
    kinds = tw.Count, tw.Frequency, tw.Rank
    metrics = [kind(f"{method} {kind.kind}", 0.2, 0.2, method) for kind in kinds for method in (*METHODS, "mirror")]
    metrics += [tw.Count("copies", method="randomized", horizon=10**6), tw.Distinct("distinct")]
    done = subprocess.run([sys.executable, "-c", RUN, *METHODS], input=pickle.dumps(metrics), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
