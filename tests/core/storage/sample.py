"""Writes a sample of the present stored format: `python -m tests.core.storage.sample tests/core/storage/samples/N`.

Run it once for each new format version. Old samples are never rewritten: they stand for what users have stored.
"""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np

import tallywire as tw
from tallywire.core.storage.store import Store
from tests.support import METHODS
from tests.world import World

KINDS = tw.Count, tw.Frequency, tw.Rank
TURNS, BATCH = 3, 3000

_SINCE_1 = [kind(f"{method} {kind.kind}", 0.2, 0.05, method) for method in METHODS for kind in KINDS]
_SINCE_1 += [
    tw.Rank("nodes", 0.03),
    tw.Count("median", 0.2, 0.1, "randomized", horizon=10**5),
    tw.Frequency("panes", 0.2, window=10, time="at", by="route", max_labels=1),
]
_SINCE_2 = [kind(f"mirror {kind.kind}", method="mirror") for kind in KINDS]
_SINCE_2 += [kind(f"sliding {kind.kind}", over="5m", by=("route", "status"), max_labels=1) for kind in KINDS]
_SINCE_2 += [tw.Distinct("distinct", over="5m"), tw.Distinct("exact distinct", method="exact")]
_SINCE_2 += [tw.Rank("exact sliding", over="5m", method="exact"), tw.Rank("mirror panes", window=60, method="mirror")]
_SINCE_3 = [kind(f"sparse {kind.kind}", 1e-4, over="5m", by="route", max_labels=1) for kind in (tw.Count, tw.Rank)]

#: The metrics in the sample of each version.
METRICS = {1: _SINCE_1, 2: _SINCE_1 + _SINCE_2, 3: _SINCE_1 + _SINCE_3 + _SINCE_2}


def answers(world, metrics):
    for metric in metrics:
        view = world[metric.name]
        yield view.count()
        if metric.kind == "distinct":
            yield view.distinct()
        if metric.kind in ("frequency", "rank"):
            yield view.frequency(1) if metric.kind == "frequency" else view.rank(3)


def feed(node, metrics, values, route):
    for metric in metrics:
        node.offer(metric.name, values, at=metric.time and 5, route=route, status="200")


def write(directory, metrics):
    """The coordinator has a snapshot and a journal, and the site has elements that it has not sent."""
    rng = np.random.default_rng(1)
    with (
        closing(Store(directory / "coordinator", "coordinator")) as ours,
        closing(Store(directory / "site", "site")) as its,
    ):
        world = World(metrics, 2, disk=ours)
        node = world.site("golden", *metrics[-2:], disk=its, tags={"service": "shop"})
        for turn in range(TURNS):
            if turn == 1:
                world.core.configure(metrics, 2)
            world.settle()
            if turn == TURNS - 1:
                node.hang_up()
            feed(node, metrics, rng.zipf(1.5, BATCH) % 50, "ab"[turn % 2])
            node.link.move_cursor("input", turn + 1)
            node.work()
        np.save(directory / "answers.npy", np.array(list(answers(world, metrics))))


if __name__ == "__main__":
    target = Path(sys.argv[1])
    write(target, METRICS[int(target.name)])
