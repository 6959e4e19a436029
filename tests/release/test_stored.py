"""State directories that a release wrote in mid-stream open whole, and carry on."""

import pytest

import tallywire as tw

from . import stored, workload


@pytest.fixture
def sample(release):
    return release.load("stored.xz")


@pytest.fixture
def metrics(release):
    return workload.metrics_of(release)


@pytest.fixture
def directory(tmp_path, release, sample):
    for role in ("coordinator", "site"):
        (tmp_path / role).mkdir()
        (tmp_path / role / "state.db").write_bytes(sample[role])
        assert stored.format_of(tmp_path / role) == release.stored
    stored.move_cursor(tmp_path / "site", stored.RECORDED_PATH, tmp_path / "rows.csv")
    return tmp_path


def serving(directory, metrics):
    return tw.serve(metrics, "tcp://127.0.0.1:0", 2, state=directory / "coordinator")


async def test_a_coordinator_gives_the_recorded_answers_also_after_a_second_start(directory, release, sample, metrics):
    for _ in range(2):
        async with serving(directory, metrics) as coordinator:
            answers = workload.answers_of(coordinator, metrics)
            assert workload.changed(answers, sample["answers"], bounds=release.same_bounds) == {}
            assert workload.misses(coordinator, workload.rows_until(2), metrics) == {}
            assert dict(coordinator.sites) == sample["sites"]
            assert tuple(coordinator.traffic) == sample["traffic"]


async def test_a_site_delivers_its_unsent_reports_and_reads_on_from_its_cursor(directory, metrics):
    rows = workload.rows_until(2)
    for turn in (2, 3):  # turn 2 was read before the upgrade, and is only in the unsent reports
        async with serving(directory, metrics) as coordinator:
            done = await stored.run_site(directory, coordinator.url, turn + 1)
            assert done.returncode == 0, done.stderr
            assert f"read {0 if turn == 2 else len(workload.rows_of('north', turn)):,} rows" in done.stderr
            async with tw.connect(coordinator.url, "south") as south:
                workload.record(south, workload.rows_of("south", turn), metrics)
            rows += workload.rows_of("north", turn) + workload.rows_of("south", turn)
            assert workload.misses(coordinator, rows, metrics, seeded=False) == {}
            assert coordinator["exact count"].count().value == len(rows)
