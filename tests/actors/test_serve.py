import sqlite3
from contextlib import closing

import anyio
import numpy as np
import pytest

import tallywire as tw
from tallywire import limits
from tallywire.core.storage.store import Store
from tests.support import METHODS, holds, trio

LOOPBACK = "tcp://127.0.0.1:0"


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


async def record(state, metrics=None, sites=2, batches=1, **options):
    async with tw.serve(metrics or trio(), LOOPBACK, sites, state=state) as coordinator:
        async with tw.connect(coordinator.url, "a") as site:
            for _ in range(batches):
                for name in "cfr":
                    site[name].observe_many(
                        np.arange(5000) % 7 + 0.5 if name == "r" else np.arange(5000) % 7, **options
                    )
                await site.flush()
        return coordinator.report()


@pytest.mark.parametrize("method", METHODS)
async def test_answers_with_windows_and_labels_survive_a_restart(tmp_path, method):
    metrics = trio(method, eps=0.1, window=10, time="at", by="route", horizon=10**5 if method == "dithered" else None)
    before = await record(tmp_path, metrics, batches=3, label="x", at=1234)
    async with tw.serve(metrics, LOOPBACK, 2, state=tmp_path) as coordinator:
        assert coordinator.report() == before and holds(coordinator["r"].label("x").count(), 15_000)


async def test_the_size_follows_the_state_not_the_history(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "JOURNAL_BYTES", 20_000)
    report = await record(tmp_path, trio("exact"), batches=40)
    assert report["traffic"]["bytes"] > 1_800_000 > 15 * sum(map(len, contents(tmp_path).values()))


@pytest.mark.parametrize(
    ("metrics", "sites"), [(trio(eps=0.02), 2), (trio(), 3), (trio("mirror"), 2), (trio()[:2], None)]
)
async def test_a_changed_configuration_keeps_all_data(tmp_path, metrics, sites):
    await record(tmp_path)
    await record(tmp_path, metrics, sites)
    async with tw.serve([], LOOPBACK, state=tmp_path) as coordinator:
        assert all(holds(coordinator[name].count(), 10_000) for name in "cfr")
        assert holds(coordinator["f"].frequency(0), 1430) and coordinator["c"].count().low > 9000


async def test_a_second_process_and_the_wrong_role_are_refused(tmp_path):
    async with tw.serve(trio(), LOOPBACK, 2, state=tmp_path):
        with pytest.raises(tw.StateError, match="in use"):
            await record(tmp_path)
    with pytest.raises(tw.StateError, match="state of a coordinator, not of a site"):
        Store(tmp_path, "site")


def run_sql(statement):
    def damage(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(b"not a database" * 500), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"dithered", b"dithereD")), "checksum"),
        (run_sql("DELETE FROM records WHERE number = (SELECT max(number) FROM records)"), "missing"),
        (run_sql("PRAGMA user_version = 99"), "format version 99"),
    ],
)
async def test_a_damaged_file_is_refused_and_left_as_it_is(tmp_path, damage, message):
    await record(tmp_path)
    damage(tmp_path / "state.db")
    before = contents(tmp_path)
    with pytest.raises(tw.StateError, match=message):
        await record(tmp_path)
    assert contents(tmp_path) == before


async def test_a_full_disk_stops_the_coordinator_and_loses_nothing(tmp_path):
    metrics, url = trio("exact"), "memory://full"
    async with tw.connect(url, "a", wait=False) as site:
        with pytest.raises(tw.StateError, match=r"cannot write.*full"):
            async with tw.serve(metrics, url, 1, state=tmp_path) as coordinator:
                site["r"].observe(1)
                await site.flush()
                coordinator.core.journal.storage._db.execute("PRAGMA max_page_count = 8")
                site["r"].observe_many(range(50_000))
                await anyio.sleep(20)
        async with tw.serve(metrics, url, 1, state=tmp_path) as coordinator:
            await site.flush()
            assert coordinator["r"].count().value == 50_001
