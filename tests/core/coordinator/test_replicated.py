"""Bounds under the replicated delivery rule, against exact counts, as labels overflow and sites are forgotten."""

import pytest

import tallywire as tw
from tests.support import holds
from tests.world import World

PANE_SECONDS, PANES = 10, 5


class Fleet:
    """Sites that record one count with a place for one label, beside a list of all that they have recorded."""

    def __init__(self, by="route"):
        self.world = World([tw.Count("c", over=PANES * PANE_SECONDS, panes=PANES, by=by, max_labels=1)])
        self.nodes = {}
        self.pane = 0
        self.recorded = []

    def record(self, site, count, **labels):
        if site not in self.nodes:
            self.nodes[site] = self.world.site(site)
        self.nodes[site].record("c", [None], [count], **labels)
        self.world.settle()
        self.recorded.append((self.pane, labels, count))

    def wait(self, panes):
        self.pane += panes
        self.world.time += panes * PANE_SECONDS

    def forget(self, *sites):
        for site in sites:
            self.world.leave(self.nodes.pop(site))
            self.world.core.forget(site)

    def check(self, **where):
        """The bounds of these labels hold for the window, and for each number of its newest panes."""
        view = self.world["c"].where(**where) if where else self.world["c"]
        matching = [(pane, count) for pane, labels, count in self.recorded if where.items() <= labels.items()]
        for last in range(PANES, 0, -1):
            truth = sum(count for pane, count in matching if pane > self.pane - last)
            found = (view if last == PANES else view.last(last)).count()
            assert holds(found, truth), (found, truth, last)


def test_a_label_that_gets_a_place_allows_for_its_overflow_until_that_has_left_the_window():
    fleet = Fleet()
    fleet.record("a", 1, route="/first")
    fleet.wait(2)
    fleet.record("a", 40, route="/second")
    fleet.wait(PANES - 2)
    fleet.record("a", 2, route="/second")
    for _ in range(PANES):
        fleet.check(route="/second")
        fleet.wait(1)


def test_a_label_that_has_just_lost_its_place_allows_for_the_overflow():
    fleet = Fleet()
    fleet.record("a", 1, route="/first")
    fleet.wait(PANES)
    fleet.record("a", 2, route="/second")
    fleet.record("a", 40, route="/first")
    fleet.check(route="/first")


def test_the_bounds_of_a_label_follow_an_overflow_that_grows_between_queries():
    fleet = Fleet()
    fleet.record("a", 1, route="/first")
    for count in (10, 20, 40):
        fleet.record("a", count, route="/second")
        fleet.check(route="/second")


def test_a_label_allows_for_the_overflow_of_every_site():
    fleet = Fleet()
    for site in "abc":
        fleet.record(site, 1, route="/first")
        fleet.record(site, 40, route="/second")
    fleet.check(route="/second")


def test_a_part_of_a_label_allows_for_the_overflow():
    fleet = Fleet(by=("route", "status"))
    fleet.record("a", 1, route="/first", status="200")
    fleet.record("a", 40, route="/first", status="500")
    fleet.check(route="/first")
    fleet.check(status="500")


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_label_of_one_forgotten_site_allows_for_the_overflow_of_another(order):
    fleet = Fleet()
    fleet.record("a", 1, route="/first")
    fleet.record("b", 90, route="/second")
    fleet.record("b", 40, route="/first")
    for site in order:
        fleet.forget(site)
        fleet.check(route="/first")
        fleet.check(route="/second")
        fleet.check()


@pytest.mark.parametrize("order", [("early", "late"), ("late", "early")], ids=" then ".join)
def test_the_elements_of_forgotten_sites_stay_until_their_own_panes_leave(order):
    fleet = Fleet()
    fleet.record("early", 1, route="/first")
    fleet.wait(3)
    fleet.record("late", 40, route="/first")
    fleet.forget(*order)
    for _ in range(PANES + 1):
        fleet.check()
        fleet.check(route="/first")
        fleet.wait(1)


@pytest.mark.parametrize("quiet", range(1, PANES + 3))
def test_a_site_goes_on_after_any_number_of_quiet_panes_without_a_refusal(quiet):
    fleet = Fleet()
    fleet.record("a", 40, route="/first")
    fleet.wait(quiet)
    fleet.record("a", 2, route="/first")
    fleet.check(route="/first")
    assert fleet.nodes["a"].refusals == []
