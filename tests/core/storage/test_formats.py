import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import tallywire as tw
from tallywire.core.storage import pack, unpack, unpack_pieces
from tallywire.core.storage.store import FORMAT, Store
from tests.support import holds
from tests.world import Crash, Disk, ReleasedNode, World

from .sample import BATCH, METRICS, TURNS, answers, feed

SAMPLES = Path(__file__).parent / "samples"


def version_of(directory):
    with closing(sqlite3.connect(directory / "state.db")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def check_answers(world, version):
    """Bounds may have been mended since, but the estimates are the stored ones."""
    stored = np.load(SAMPLES / str(version) / "answers.npy")
    assert [found.value for found in answers(world, METRICS[version])] == pytest.approx(stored[:, 0].tolist())


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_state_of_every_format_opens_whole_and_goes_on(tmp_path, version):
    shutil.copytree(SAMPLES / str(version), tmp_path, dirs_exist_ok=True)
    metrics = METRICS[version]
    with (
        closing(Store(tmp_path / "coordinator", "coordinator")) as ours,
        closing(Store(tmp_path / "site", "site")) as its,
    ):
        world = World([tw.Rank("new", over=60), *reversed(metrics)], 2, disk=ours)
        check_answers(world, version)
        node = world.site("golden", disk=its, connect=False)
        assert node.link.cursors == {"input": TURNS} and len(node.link.outbox) > 0
        feed(node, metrics, [1] * BATCH, "a")
        world.settle(confirm=True)
        world.boot()
        assert node.link.new_runs == node.site.dropped == 0
        assert all(holds(world[metric.name].count(), (TURNS + 1) * BATCH) for metric in metrics)
    assert version_of(tmp_path / "coordinator") == version_of(tmp_path / "site") == FORMAT


def test_a_migration_that_is_killed_at_any_statement_leaves_the_old_state_whole(tmp_path):
    killed = 0
    for last in range(1, 100):
        directory = tmp_path / str(last)
        shutil.copytree(SAMPLES / "1" / "coordinator", directory)
        if not _migrate_until(directory, last):
            break
        killed += 1
        with closing(Store(directory, "coordinator")) as store:
            assert store.version == 1
            check_answers(World(METRICS[1], 2, disk=store), 1)
    assert killed >= 6 and version_of(directory) == FORMAT


def _migrate_until(directory, last):
    """Copy the files as they are when this statement begins, which is what a kill would leave. Say if it came."""
    statements = []

    def note(statement):
        statements.append(statement)
        if len(statements) == last:
            shutil.copytree(directory, f"{directory}.killed")

    with closing(Store(directory, "coordinator")) as store:
        store._db.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file before the commit
        store._db.set_trace_callback(note)
        World(METRICS[1], 2, disk=store)
        store._db.set_trace_callback(None)
    if len(statements) >= last:
        shutil.rmtree(directory)
        os.rename(f"{directory}.killed", directory)
    return len(statements) >= last


def records_in(value):
    """The records that the core stores, down to the protocols' own."""
    if isinstance(value, dict) and value and all(isinstance(key, str) for key in value) and "kind" not in value:
        yield value
    if isinstance(value, dict):
        value = [inner for key, inner in value.items() if key not in ("rng", "cursors", "plans")]
    for inner in value if isinstance(value, list | tuple) else ():
        yield from records_in(inner)


@pytest.mark.parametrize("role", ["coordinator", "site"])
@pytest.mark.parametrize("damage", [lambda record: record.popitem(), lambda record: record.update(surprise=1)])
def test_a_missing_or_unknown_field_is_refused(role, damage):
    metrics = [tw.Frequency("f", 0.2), tw.Rank("r", over=60)]
    world = World(metrics, 1, disk=Disk())
    node = world.site("a", disk=Disk())
    feed(node, metrics, np.arange(3000) % 7, "a")
    world.settle(confirm=True)
    world.boot()
    disk, boot = (world.disk, world.boot) if role == "coordinator" else (node.disk, node.boot)
    whole = disk.snapshot
    read, write = (unpack_pieces, lambda state: pack([pack(state)])) if role == "coordinator" else (unpack, pack)
    records = len(list(records_in(read(whole))))
    assert records > 10
    for place in range(records):
        state = read(whole)
        damage(list(records_in(state))[place])
        disk.snapshot = damaged = write(state)
        with pytest.raises(tw.StateError):
            boot()
        assert disk.snapshot == damaged


def test_a_crash_before_the_first_commit_leaves_a_state_that_opens():
    disk = Disk(fails=lambda: True)
    with pytest.raises(Crash):
        World([tw.Count("c")], disk=disk)
    disk.fails = lambda: False
    assert World([tw.Count("c")], disk=disk)["c"].count() == (0, 0, 0)


def test_a_released_site_can_be_upgraded_with_reports_unsent():
    """Its reports name a metric by a place in its own list, which is not the coordinator's number."""
    world = World([tw.Rank("first", over=60), tw.Count("c", method="exact")], 1)
    old = world.site("a", kind=ReleasedNode)
    old.record("c", [None] * 5)
    world.settle()
    world.cut(old)
    old.record("c", [None] * 7)
    world.kill(old)
    disk, link = Disk(), old.link
    sites, metrics = link.configuration
    disk.version, disk.records = 1, [report.frame for report in link.outbox.take()]
    stored = {"name": "a", "incarnation": link.incarnation, "run": link.run, "sealed": link.outbox.sealed}
    stored |= {"configuration": {"sites": sites, "metrics": metrics}, "offset": 0.0, "cursors": {}}
    disk.snapshot = pack(stored | {"streams": {"streams": {(0, None, 0): (12, {})}, "newest": {}, "losses": {}}})
    new = world.site("a", disk=disk)
    new.record("c", [None])
    world.settle(confirm=True)
    assert world["c"].count() == (13, 13, 13) and new.link.new_runs == 0
