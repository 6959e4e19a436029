"""Writes a sample of the present stored format: `python -m tests.actors.golden tests/actors/stored/N`.

Run it once for each new format version. Old samples are never rewritten: they stand for what users have stored.
"""

import asyncio
import shutil
import sys
from contextlib import closing
from pathlib import Path

import numpy as np

import tallywire as tw
from tallywire.coordinator.hub import Hub
from tallywire.metrics.elements import make_batch
from tallywire.site.link import SiteLink
from tallywire.storage.store import Store
from tests.support import METHODS
from tests.wire.victim import KINDS, hello_of, payloads

GOLDEN_METRICS = [kind(f"{method} {kind.kind}", 0.2, 0.05, method) for method in METHODS for kind in KINDS]
GOLDEN_METRICS += [
    tw.Rank("nodes", 0.03),
    tw.Count("median", 0.2, 0.1, "randomized", horizon=10**5),
    tw.Frequency("panes", 0.2, window=10, time="at", by="route", max_labels=1),
]


def golden_answers(answers):
    for metric in GOLDEN_METRICS:
        view = answers[metric.name]
        yield view.count()
        if metric.kind != "count":
            yield view.frequency(1) if metric.kind == "frequency" else view.rank(3)


async def _save_answers(directory):
    async with tw.serve(GOLDEN_METRICS, "memory://golden", 2, state=directory / "copy") as coordinator:
        np.save(directory / "answers.npy", np.array(list(golden_answers(coordinator))))


def write(directory):
    """The coordinator has a snapshot and a journal, and the site has a report that it has not sent."""
    rng = np.random.default_rng(1)
    with (
        closing(Store(directory / "coordinator", "coordinator")) as ours,
        closing(Store(directory / "site", "site")) as its,
    ):
        hub, link = Hub(GOLDEN_METRICS, 2, rng, ours), SiteLink("golden", rng, storage=its)
        peer = hub.greet(hello_of(link), 5.0)
        for turn in range(3):
            hub.commit(compact=turn == 1)
            hub.release()
            for payload in payloads(peer.take()):
                link.receive(payload, 5.0)
            for index, metric in enumerate(GOLDEN_METRICS):
                batch = make_batch(metric.kind, rng.zipf(1.5, 3000) % 50, None)
                link.offer(index, batch, metric.by and "ab"[turn % 2], metric.time and 5, 5.0)
            link.move_cursor("input", turn + 1)
            link.pump()
            for payload in payloads(link.take()) if turn < 2 else ():
                hub.receive(peer, payload, 5.0)


if __name__ == "__main__":
    write(target := Path(sys.argv[1]))
    shutil.copytree(target / "coordinator", target / "copy")
    asyncio.run(_save_answers(target))
    shutil.rmtree(target / "copy")
