"""Runs the production link and protocol code under delay, cuts at any byte, and crashes on either side.

    python -m tests.faults.simulator --seeds 10000 [--first N]

A seed fixes everything. The random methods run at a delta so small that any miss is a bug.
"""

import argparse
import random
import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

import tallywire as tw
from tallywire import limits
from tallywire.answers.engine import Engine
from tallywire.answers.view import View
from tallywire.coordinator.hub import Hub
from tallywire.metrics.elements import make_batch
from tallywire.site.link import SiteLink
from tallywire.transports.codec import FrameSplitter
from tallywire.wire import frames

NOW = 1_000_000.0
EPS = 0.1
DELTAS = {"exact": 0.01, "dithered": 1e-7, "deterministic": 0.01, "sampling": 1e-7, "randomized": 0.01}


class Crash(Exception):
    pass


class Disk:
    """Storage whose process may die just before or just after a commit."""

    def __init__(self, chance):
        self.snapshot, self.records = b"", []
        self.chance, self.risk = chance, 0

    def load(self):
        return self.snapshot, list(self.records)

    def write(self, records, snapshot=None, keep=None):
        if self.chance.random() < self.risk:
            raise Crash
        self.records += records
        self.snapshot = self.snapshot if snapshot is None else snapshot
        if keep is not None:
            self.records = self.records[len(self.records) - keep :]
        if self.chance.random() < self.risk:
            raise Crash


class Wire:
    """One connection. Each end learns of a cut in its own time, and bytes on their way may still arrive."""

    def __init__(self, hello):
        self.up, self.down = bytearray(hello), bytearray()
        self.at_hub, self.at_site = FrameSplitter(limits.FRAME_BYTES), FrameSplitter(limits.FRAME_BYTES)
        self.peer = None
        self.hub_open = self.site_open = True


class Node:
    def __init__(self, world, number):
        self.world, self.name = world, f"site-{number}"
        self.durable = world.chance.random() < 0.7
        self.disk = Disk(world.chance) if self.durable else None
        self.chunks = [world.chunk() for _ in range(world.chance.randint(0, 14))]
        self.position = 0
        self.wire = None
        self.boot()

    def boot(self):
        self.hang_up()
        self.link = SiteLink(self.name, self.world.rng(), storage=self.disk)
        if self.durable:
            self.position = self.link.cursors.get("input", 0)

    def hang_up(self):
        if self.wire:
            self.wire.site_open, self.wire = False, None
            self.link.disconnect()

    def dial(self):
        if self.wire is None:
            self.wire = Wire(self.link.hello(""))
            self.world.wires.append(self.wire)

    def record(self):
        if self.link.metrics and self.position < len(self.chunks):
            label, values, weights = self.chunks[self.position]
            for index, metric in enumerate(self.link.metrics):
                self.link.offer(index, make_batch(metric.kind, values, weights), metric.by and label, None, NOW)
            self.position += 1
            self.link.move_cursor("input", self.position)
            self.work()

    def work(self):
        self.link.pump()
        if self.wire:
            self.wire.up += self.link.take()

    def read(self, size):
        wire = self.wire
        if wire is None:
            return
        wire.at_site.feed(take(wire.down, size))
        try:
            for payload in iter(wire.at_site.next, None):
                self.link.receive(payload, NOW)
        except tw.Refused as refusal:
            assert refusal.code == "name", refusal
        if not wire.hub_open and not wire.down:
            self.hang_up()
        self.work()

    def restart(self):
        """A site without storage is restarted only when it has nothing to lose but what the bounds cover."""
        if self.durable or self.link.delivered:
            self.boot()

    @property
    def done(self):
        quiet = self.link.connected and self.wire.hub_open and not self.wire.down and not self.wire.up
        return quiet and self.link.delivered and self.position == len(self.chunks)


def take(buffer, size):
    data = bytes(buffer[:size])
    del buffer[:size]
    return data


class World:
    def __init__(self, seed, method=None, faults=True):
        self.chance = chance = random.Random(seed)
        self.method = method or chance.choice([*DELTAS, "exact", "dithered"])
        self.faults = faults
        options = {"eps": EPS, "delta": DELTAS[self.method], "method": self.method}
        if chance.random() < 0.25:
            options |= {"by": "label", "max_labels": 2, "window": 60}
        self.metrics = [tw.Count("c", **options), tw.Frequency("f", **options), tw.Rank("r", **options)]
        count = chance.randint(1, 5)
        self.planned = max(1, count - (faults and chance.random() < 0.3))
        self.disk = Disk(chance)
        self.wires = []
        self.events = Counter()
        self.boot()
        self.nodes = [Node(self, number) for number in range(count)]

    def rng(self):
        return np.random.default_rng(self.chance.getrandbits(64))

    def chunk(self):
        chance, rng = self.chance, self.rng()
        size = chance.choice([1, 3, 40, 300, 900])
        values = (rng.zipf(1.4, size) % 500).tolist() if chance.random() < 0.7 else list(range(size))
        return chance.choice("abc"), values, rng.integers(1, 60, size) if chance.random() < 0.3 else None

    def boot(self):
        for wire in self.wires:
            wire.hub_open = False
        self.wires = []
        risk, self.disk.risk = self.disk.risk, 0
        self.hub = Hub(self.metrics, self.planned, self.rng(), self.disk)
        self.disk.risk = risk

    def hub_read(self, wire, size):
        wire.at_hub.feed(take(wire.up, size))
        try:
            for payload in iter(wire.at_hub.next, None):
                if wire.peer is None:
                    wire.peer = self.hub.greet(frames.parse_hello(payload), NOW)
                else:
                    self.hub.receive(wire.peer, payload, NOW)
        except tw.Refused as refusal:
            wire.down += frames.refusal(refusal)
            self.close(wire)

    def close(self, wire):
        wire.hub_open = False
        self.wires.remove(wire)
        if wire.peer:
            self.hub.drop(wire.peer)

    def hub_write(self):
        self.hub.commit()
        self.hub.release()
        for wire in list(self.wires):
            if wire.peer and wire.peer.closed:
                self.close(wire)
            elif wire.peer:
                wire.down += wire.peer.take()

    def fault(self, node, wire):
        kind = self.chance.choice(["cut", "cut", "hub notices", "site crash", "hub crash"])
        self.events[kind] += 1
        if kind == "cut" and node.wire:
            del node.wire.up[self.chance.randint(0, len(node.wire.up)) :]
            node.hang_up()
        elif kind == "hub notices" and wire:
            del wire.down[self.chance.randint(0, len(wire.down)) :]
            self.close(wire)
        elif kind == "site crash":
            node.restart()
        elif kind == "hub crash":
            self.boot()

    def step(self):
        chance = self.chance
        node, wire = chance.choice(self.nodes), chance.choice(self.wires) if self.wires else None
        size, roll = chance.choice([1, 7, 100, 5000, 10**6, 10**6]), chance.random()
        try:
            if roll < 0.2:
                node.record()
            elif roll < 0.45:
                node.dial()
                node.read(size)
            elif roll < 0.7 and wire:
                self.hub_read(wire, size)
            elif roll > 0.96 and self.faults:
                self.fault(node, wire)
        except Crash:
            self.events["site crash in a commit"] += 1
            node.boot()
        try:
            if 0.7 <= roll <= 0.96:
                self.hub_write()
        except Crash:
            self.events["hub crash in a commit"] += 1
            self.boot()

    def set_risk(self, risk):
        for disk in filter(None, [self.disk, *(node.disk for node in self.nodes)]):
            disk.risk = risk

    def run(self):
        with patch.multiple(limits, JOURNAL_BYTES=self.chance.choice([0, 3000, 10**6]), DEPARTED_SITES=10**6):
            self.set_risk(0.01 * self.faults)
            for _ in range(120 * len(self.nodes)):
                self.step()
            self.set_risk(0)
            self.settle()
        return self

    def settle(self):
        for _ in range(500):
            for node in self.nodes:
                node.dial()
                node.read(10**9)
                node.record()
            for wire in list(self.wires):
                self.hub_read(wire, 10**9)
                if wire.hub_open and not wire.site_open:
                    self.close(wire)
            self.hub_write()
            if all(node.done for node in self.nodes):
                return
        raise AssertionError("the system never settled")

    def view(self, name):
        engine = Engine(self.hub.ledger, lambda: NOW, self.hub.disconnected)
        return View(engine.track(name).metric, engine.answer)

    def truth(self, label=None):
        tally = Counter()
        for own, values, weights in (chunk for node in self.nodes for chunk in node.chunks):
            for value, weight in zip(values, [1] * len(values) if weights is None else weights.tolist(), strict=True):
                tally[value] += weight * (label in (None, own))
        return tally

    def answers(self, label=None):
        """Pairs of an estimate and the truth."""
        tally = self.truth(label)
        c, f, r = (self.view(name) if label is None else self.view(name).label(label) for name in "cfr")
        pairs = [(view.count(), tally.total()) for view in (c, f, r)]
        pairs += [(f.frequency(item), tally[item]) for item in (1, 2, 7, 499, -1)]
        return pairs + [(r.rank(x), sum(n for value, n in tally.items() if value < x)) for x in (1, 2, 5, 100, 1000)]

    def verify(self):
        n = self.truth().total()
        assert self.hub.disconnected() == ()
        for estimate, truth in self.answers():
            assert estimate.low <= truth <= estimate.high, (estimate, truth)
            assert self.method != "exact" or estimate == (truth, truth, truth), (estimate, truth)
            planned = self.hub.incarnations <= self.planned or self.method == "deterministic"
            assert not planned or abs(estimate.value - truth) <= EPS * n, (estimate, truth)
        for estimate, truth in self.answers("a") if self.metrics[0].by else ():
            assert estimate.low <= truth <= estimate.high, ("label", estimate, truth)
        before = self.answers()
        self.boot()
        assert [estimate[:] for estimate, _ in self.answers()] == [estimate[:] for estimate, _ in before], "recovery"
        return self


def check(seed, **options):
    try:
        return World(seed, **options).run().verify()
    except Exception as error:
        raise AssertionError(
            f"seed {seed} failed; python -m tests.faults.simulator --first {seed} --seeds 1"
        ) from error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    events = Counter()
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        events += check(seed).events
        if seed % 500 == 499:
            print(f"{seed + 1} seeds", file=sys.stderr)
    print(f"{arguments.seeds} seeds passed, with", ", ".join(f"{count} × {kind}" for kind, count in events.items()))


if __name__ == "__main__":
    main()
