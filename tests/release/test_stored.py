"""State directories that the release wrote in mid-stream open whole, and carry on."""

import pytest

import tallywire as tw

from . import released, stored, workload

SAMPLE = released.load("stored.xz")


@pytest.fixture
def directory(tmp_path):
    for role in ("coordinator", "site"):
        (tmp_path / role).mkdir()
        (tmp_path / role / "state.db").write_bytes(SAMPLE[role])
    stored.move_cursor(tmp_path / "site", stored.RECORDED_PATH, tmp_path / "rows.csv")
    return tmp_path


def serving(directory):
    return tw.serve(workload.METRICS, "tcp://127.0.0.1:0", 2, state=directory / "coordinator")


async def test_a_coordinator_gives_the_recorded_answers_also_after_a_second_start(directory):
    for _ in range(2):
        async with serving(directory) as coordinator:
            assert workload.changed_values(workload.answers_of(coordinator), SAMPLE["answers"]) == {}
            assert workload.misses(coordinator, workload.rows_until(2)) == {}
            assert dict(coordinator.sites) == SAMPLE["sites"]
            assert tuple(coordinator.traffic) == SAMPLE["traffic"]


async def test_a_site_delivers_its_unsent_reports_and_reads_on_from_its_cursor(directory):
    rows = workload.rows_until(2)
    for turn in (2, 3):  # turn 2 was read before the upgrade, and is only in the unsent reports
        async with serving(directory) as coordinator:
            done = await stored.run_site(directory, coordinator.url, turn + 1)
            assert done.returncode == 0, done.stderr
            assert f"read {0 if turn == 2 else len(workload.rows_of('north', turn)):,} rows" in done.stderr
            async with tw.connect(coordinator.url, "south") as south:
                workload.record(south, workload.rows_of("south", turn))
            rows += workload.rows_of("north", turn) + workload.rows_of("south", turn)
            assert workload.misses(coordinator, rows, seeded=False) == {}
            assert coordinator["exact count"].count().value == len(rows)
