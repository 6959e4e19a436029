"""What `watch` shows, and what its keys do."""

import io

import pytest
from rich.cells import cell_len
from rich.console import Console

import tallywire as tw
from tallywire.outputs.watch import Screen

from .support import HOSTILE, ROUTES, SERVICE, serve_requests, simulated

URL = "tcp://127.0.0.1:7400"


@pytest.fixture(scope="module")
def report():
    simulation = tw.Simulation(SERVICE, sites=3, seed=1)
    for site, slowness in zip(simulation.sites, (1, 1.3, 5), strict=True):
        serve_requests(site, slowness=slowness)
    return simulation.report(rates=True, by_site=True)


def shown(report, *keys, problem=None, width=80, height=24):
    screen = Screen(URL)
    screen.update(report, problem, "12:00:00")
    for key in (None, *keys):
        if key:
            screen.press(key)
        console = Console(file=io.StringIO(), width=width, height=height)
        console.print(screen)
    lines = console.file.getvalue().splitlines()
    assert len(lines) == height
    assert max(map(cell_len, lines)) <= width
    return [" ".join(line.split()) for line in lines]


def first_route(lines):
    return next(line.split()[0] for line in lines if line.startswith("/api") and " 200 " in line)


def test_at_80_by_24_every_metric_is_there_with_the_percentiles_first(report):
    lines = shown(report)
    assert [line.split()[0] for line in lines if line.endswith("last 1d")] == ["latency", "paths", "users"]
    assert "p99 " in lines[2] and "p99.9 " in " ".join(lines[2:4])
    assert "q quit" in lines[-1]
    assert "events" not in " ".join(lines)


def test_only_the_slow_site_is_marked_and_it_comes_first(report):
    lines = shown(report)
    header = next(place for place, line in enumerate(lines) if line.startswith("site↑"))
    assert [place for place, line in enumerate(lines) if " slow " in line] == [header + 1]
    assert lines[header + 1].startswith(max(report["metrics"]["latency"]["sites"]))


def test_a_chosen_metric_is_shown_in_full_and_scrolls_to_its_last_label(report):
    assert "rank, mirror, eps=0.01, tail=0.1, precision=0.01" in shown(report, "right")
    assert shown(report, "right", "pagedown", "end", "down")[-2].startswith(ROUTES[-1])
    assert shown(report, "right", "down", "up", "up") == shown(report, "right")
    assert shown(report, "left")[1].startswith("users")
    assert shown(report, "right", "escape") == shown(report)


def test_labels_can_be_sorted_by_each_column_in_both_directions(report):
    assert first_route(shown(report)) == ROUTES[0]
    assert first_route(shown(report, "r")) == ROUTES[-1]
    assert first_route(shown(report, "s")) == ROUTES[-1]
    assert first_route(shown(report, "s", "r")) == ROUTES[0]
    assert any("p99↓" in line for line in shown(report, *"sss"))


def test_a_lost_link_stays_on_top_however_far_one_scrolls(report):
    assert shown(report, "right", "end", problem="it is away")[0].endswith("trying again. These are its last answers.")


def test_problems_are_in_sight_and_all_of_them_can_be_reached(report):
    problems = [{"name": f"m{number}", "cause": "a cause", "times": 1, "last": 0} for number in range(5)]
    assert shown(report | {"problems": problems})[1].startswith("Not recorded in m0: a cause")
    assert any("Not recorded in m4" in line for line in shown(report | {"problems": problems}, "end"))


def test_without_metrics_it_says_how_to_connect():
    assert f"export TALLYWIRE_URL={URL}" in shown(
        tw.Simulation([tw.Count("events")], sites=1).report(), "s", "r", "tab"
    )


@pytest.mark.parametrize(("width", "height"), [(40, 10), (10, 5), (200, 60)])
def test_any_size_of_terminal_is_filled_and_no_more(report, width, height):
    assert shown(report, "right", "down", width=width, height=height)


@pytest.mark.parametrize(("text", "seen"), [*HOSTILE.items(), ("/long" * 14, "/long" * 14)])
def test_users_text_stays_text_and_is_not_cut(text, seen):
    report = simulated(tw.Frequency("f", by="x", method="exact"), [text], label=text).report()
    assert sum(seen in line for line in shown(report, "right")) == 2


def test_a_misspelt_label_is_named():
    report = simulated(tw.Rank("r", by="route"), [1.0], label="/search").report(label="/serch")
    assert any(line.startswith("No element has route=/serch.") for line in shown(report))
