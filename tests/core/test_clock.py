"""Clocks that are wrong or jump, outages, and sites that come and go."""

import pytest

import tallywire as tw
from tallywire import limits
from tests.support import holds
from tests.world import Disk, World

WINDOWS = [{"over": 50}, {"over": 50, "method": "exact"}, {"window": 10, "method": "exact"}]
windows = pytest.mark.parametrize("window", WINDOWS, ids=str)


def trickle(world, node, seconds):
    for _ in range(seconds):
        node.record("c", [None])
        world.settle()
        world.time += 1


@windows
@pytest.mark.parametrize("step", [-86_400, -120, 120, 86_400])
@pytest.mark.parametrize("whose", ["site", "coordinator"])
def test_arrival_time_survives_a_step_of_either_clock(window, step, whose):
    world = World([tw.Count("c", **window)], disk=Disk())
    node = world.site("a")
    world.time += 0.5
    trickle(world, node, 10)
    (node if whose == "site" else world).machine.wall_error += step
    trickle(world, node, 10)
    world.boot()
    trickle(world, node, 10)
    assert world["c"].count() == (30, 30, 30) and world["c"].last(2).count().value == 10
    world.time += 60
    assert world["c"].count() == (0, 0, 0)


@windows
@pytest.mark.parametrize(("step", "reboot"), [(-3600, False), (3600, False), (0, True), (-3600, True)])
def test_stored_time_goes_on_after_a_restart(window, step, reboot):
    world = World([tw.Count("c", **window)], disk=Disk())
    node = world.site("a", disk=Disk())
    trickle(world, node, 10)
    for machine in (world.machine, node.machine):
        machine.wall_error += step
        if reboot:
            machine.boot, machine.steady_error = "second", -world.time
    world.boot()
    node.boot()
    trickle(world, node, 10)
    assert world["c"].count() == (20, 20, 20) and [refusal.code for refusal in node.refusals] == []


@windows
@pytest.mark.parametrize("wrong_by", [-86_403, 7, 86_403])
def test_what_a_site_records_by_a_wrong_clock_before_the_first_contact_counts(window, wrong_by):
    world = World()
    node = world.site("a", tw.Count("c", **window), wrong_by=wrong_by, connect=False)
    node.record("c", [None] * 5)
    world.settle(confirm=True)
    assert world["c"].last(1).count() == (5, 5, 5)


@windows
def test_a_machine_whose_steady_clock_missed_a_pause_catches_up(window):
    world = World([tw.Count("c", **window)])
    node = world.site("a")
    world.time += 3600
    node.machine.steady_error -= 3600
    trickle(world, node, 5)
    status = world.core.reader.status("c")
    assert world["c"].count().value == 4 and status.late + status.late_reports == 1


@pytest.mark.parametrize("wrong_by", [0, 100, -100])
@pytest.mark.parametrize("slow", ["hello", "welcome"])
def test_a_slow_handshake_leaves_no_lasting_offset(wrong_by, slow):
    world = World([tw.Count("c", over=50)])
    node = world.site("a", connect=False, wrong_by=wrong_by)
    node.dial()
    world.time += 3.5 * (slow == "hello")
    world.core_read(node.wire)
    world.core_write()
    world.time += 3.5 * (slow == "welcome")
    world.settle()
    assert node.link.clock.now() == pytest.approx(world.time, abs=0.001)


@pytest.mark.parametrize(("method", "dropped"), [("deterministic", 16), ("dithered", 16), ("exact", 0)])
def test_a_clock_that_ran_a_window_ahead_does_not_begin_a_stream_twice(method, dropped):
    world = World([tw.Count("c", window=10, method=method)])
    node = world.site("a")
    node.record("c", [None] * 50)
    world.settle(confirm=True)
    node.machine.steady_error += 100
    node.record("c", [None])
    world.settle(confirm=True)
    node.record("c", [None] * 16)
    world.settle(confirm=True)
    count = world["c"].count()
    assert node.refusals == [] and count.dropped == dropped and count.low <= 67 and count.high >= 66
    world.time += 10
    node.record("c", [None] * 7)
    world.settle(confirm=True)
    assert world["c"].count().value == count.value + 7


def test_two_checks_under_way_correct_a_clock_once():
    world = World([tw.Count("c", over=50)])
    node = world.site("a")
    node.machine.steady_error += 100
    for _ in range(2):
        node.machine.wall_error += 5
        node.record("c", [None])
        world.core_read(node.wire)
        world.core_write()
    world.settle()
    assert node.link.clock.now() == world.time and world["c"].count().value == 2


def test_a_step_moves_no_window_when_every_site_has_been_forgotten():
    world = World([tw.Count("c", over=50)])
    first = world.site("first")
    first.record("c", [None])
    world.leave(first)
    world.core.forget("first")
    world.machine.wall_error += 3600
    trickle(world, world.site("second"), 1)
    assert world["c"].count().value == 2


def test_messages_for_an_expired_window_leave_a_journal_that_replays():
    world = World([tw.Count("c", over=50)], disk=Disk())
    node = world.site("a")
    world.time += 100
    node.machine.steady_error -= 100
    node.machine.wall_error -= 100
    for snapshot in (True, False):
        node.record("c", [None])
        world.core_read(node.wire)
        if snapshot:
            world.core.journal.changed_otherwise()
        world.core.commit()
    world.boot()
    assert world.core.reader.status("c").late == 1


def test_arrival_time_drifts_into_line_with_a_stepped_wall_clock():
    world = World([tw.Count("c", over=50)])
    node = world.site("a")
    world.machine.wall_error = 4
    trickle(world, node, 1000)
    assert world.core.clock.lag == pytest.approx(0, abs=0.01) and abs(node.link.clock.now() - world.time - 4) <= 1


def test_a_simulation_whose_clock_goes_back_counts_on():
    now = [6000.0]
    simulation = tw.Simulation([tw.Count("c", window=10), tw.Count("s", over=50)], 1, clock=lambda: now[0])
    for now[0] in (6000, 5880):
        for name in "cs":
            simulation.sites[0][name].observe()
    assert simulation["c"].count().value == simulation["s"].count().value == 2


@pytest.mark.parametrize("window", [*WINDOWS, {"window": 10}], ids=str)
@pytest.mark.parametrize("stored", [False, True])
def test_an_outage_holds_only_the_window_and_counts_the_rest(window, stored, monkeypatch):
    monkeypatch.setattr(limits, "OFFLINE_QUEUE_BYTES", 20_000)
    monkeypatch.setattr(limits, "OUTBOX_BYTES", 200_000)
    world = World([tw.Rank("r", by="route", **window), tw.Count("lasting", method="exact")])
    node = world.site("a", disk=Disk() if stored else None)
    world.cut(node)
    for second in range(0, 1000, 5):
        world.time += 5
        node.record("r", [second + 0.5 + number for number in range(500)], route="ab"[second % 2])
        node.record("lasting", [None])
        node.link.hello("")  # an attempt to connect, which fails
    assert node.link.outbox.size < 100_000 and sum(map(len, node.disk.records if stored else ())) < 100_000
    world.settle(confirm=True)
    assert holds(world["r"].count(), 9 * 500) and node.site.dropped == 0 and world["lasting"].count().value == 200
    assert world.core.reader.status("r").late == (200 - 9) * 500


def test_an_outage_without_a_window_costs_bounded_memory_and_no_elements():
    world = World([tw.Rank("r")], 1)
    node = world.site("a")
    world.cut(node)
    for start in range(0, 3_000_000, 100_000):
        node.record("r", range(start, start + 100_000))
        assert node.link._registry.queues.bytes + node.link.outbox.size < limits.OFFLINE_QUEUE_BYTES + 2**20
    world.settle(confirm=True)
    assert holds(world["r"].rank(1_000_000), 1_000_000) and node.site.dropped == 0


def test_a_loss_leaves_with_its_pane():
    world = World([tw.Count("c", window=10)])
    node = world.site("a")
    node.link.drop(node.link.site_metric("c"), 50_000)
    trickle(world, node, 49)
    assert world["c"].count() == (49, 49, 50_049) and world["c"].last(4).count() == (39, 39, 39)
    world.time += 1
    assert world["c"].count() == (39, 39, 39) and world.core.reader.status("c").dropped == 50_000


def test_a_coordinator_without_state_gets_the_window_back():
    world = World()
    node = world.site("a", tw.Count("c", over=50))
    trickle(world, node, 35)
    world.boot()
    world.settle()
    assert world["c"].count() == (35, 35, 35) and world["c"].last(1).count().value == 5 and node.link.new_runs == 1
    assert holds(world["c"].rate(), 1)


def test_a_window_is_not_doubled_by_a_coordinator_that_goes_back_to_a_backup():
    world = World([tw.Count("c", over=50), tw.Count("numbered", method="exact")], disk=Disk())
    node = world.site("a")
    trickle(world, node, 5)
    backup = world.disk.load()
    node.record("numbered", [None])
    trickle(world, node, 5)
    world.disk.snapshot, world.disk.records = backup
    world.boot()
    world.settle()
    assert world["c"].count() == (10, 10, 10) and node.link.new_runs == 1


def test_a_message_that_is_held_up_for_a_whole_window_is_told_afresh():
    world = World([tw.Count("c", over=50)])
    slow, other = world.site("slow"), world.site("other")
    trickle(world, slow, 1)
    slow.record("c", [None])
    world.time += 70
    other.record("c", [None])
    world.core_read(other.wire)
    slow.record("c", [None])
    world.settle()
    assert world["c"].count() == (2, 2, 2) and [refusal.code for refusal in slow.refusals] == ["busy"]


@windows
def test_a_dead_site_leaves_an_answer_when_its_last_pane_does(window):
    world = World([tw.Count("c", **window), tw.Count("lasting")])
    dead = world.site("dead")
    trickle(world, dead, 1)
    world.kill(dead)
    world.time += 48
    assert world["c"].count().disconnected == ("dead",) and world["c"].last(4).count().disconnected == ()
    world.time += 1
    assert world["c"].count().disconnected == () and world["lasting"].count().disconnected == ("dead",)
    assert world.core.forget("dead") == ["dead"] and world["lasting"].count().disconnected == ()


def test_lists_of_dead_sites_are_capped():
    world = World([tw.Count("c")])
    for number in range(300):
        world.kill(world.site(f"worker-{number}"))
        world.time += 1
    marked, report = world["c"].count().disconnected, world.report()
    assert len(marked) == limits.LISTED_ABSENT and "worker-299" in marked
    assert len(report["sites"]) == limits.LISTED_DEPARTED and world.core.reader.site_counts()["disconnected"] == 300


def test_only_a_site_that_is_gone_can_be_forgotten():
    world = World([tw.Count("c")])
    world.site("web/1")
    world.kill(world.site("web/2"))
    assert world.core.forget("web") == ["web/2"]
    for name, cause in (("web", "is connected"), ("we", "there is no site")):
        with pytest.raises(tw.InvalidValue, match=cause):
            world.core.forget(name)


@pytest.mark.parametrize("options", [{"over": 50}, {"method": "mirror"}], ids=str)
def test_a_forgotten_site_that_returns_is_not_counted_twice(options):
    world = World([tw.Count("c", **options)])
    node = world.site("a")
    trickle(world, node, 10)
    world.settle(confirm=True)
    world.cut(node)
    node.record("c", [None] * 3)
    world.core.forget("a")
    world.settle()
    trickle(world, node, 1)
    assert world["c"].count() == (11, 11, 14) and node.site.dropped == 3


def test_a_site_that_leaves_hands_over_what_it_held_back():
    world = World([tw.Count("c", over=50)])
    node = world.site("a")
    for weight in (100_000, 17):
        node.record("c", [None], [weight])
        world.settle()
    assert world["c"].count().low < world["c"].count().high
    world.leave(node)
    assert world["c"].count() == world["c"].site("a").count() == (100_017,) * 3


def test_a_label_gives_up_its_place_when_it_has_left_the_window():
    world = World([tw.Count("c", over=50, by="route", max_labels=2)])
    node = world.site("a")
    for route, count in (("a", 1), ("b", 2), ("c", 4)):
        node.record("c", [None] * count, route=route)
        world.settle()
        world.time += 10
    view = world["c"]
    assert view.labels() == ["a", "b"] and view.label("a").count() == (1, 1, 1)
    assert view.label("c").count() == (0, 0, 4) and view.overflow().count().value == 4
    world.time += 20
    node.record("c", [None] * 8, route="c")
    world.settle()
    assert view.labels() == ["b", "c"] and view.label("c").count() == (8, 8, 12)
    world.time += 20
    assert view.label("c").count() == (8, 8, 8)
