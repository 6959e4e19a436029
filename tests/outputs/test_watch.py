import asyncio
import contextlib
import io
import os
import pty
import termios

import pytest
from rich.cells import cell_len
from rich.console import Console

import tallywire as tw
from tallywire.outputs.watch import Screen, watch

from ..support import eventually
from .support import HOSTILE, ROUTES, SERVICE, serve_requests, simulated

METRICS = [tw.Count("events", method="exact"), tw.Frequency("paths", over="1d")]


class Counting(tw.AsyncRemote):
    reports = 0

    async def report(self, *arguments, **options):
        self.reports += 1
        return await super().report(*arguments, **options)


class Terminal(io.StringIO):
    async def shows(self, text):
        await eventually(lambda: text in " ".join(self.getvalue().split()), 60)

    def clear(self):
        self.truncate(0)
        self.seek(0)


@contextlib.asynccontextmanager
async def watching(remote, interval=0.005, keys=None, report_options=None, **options):
    output = Terminal()
    output.console = Console(file=output, width=80, color_system=None, _environ={"TERM": "xterm"}, **options)
    output.task = asyncio.create_task(
        watch(remote, output.console, interval=interval, keys=keys, report_options=report_options)
    )
    try:
        yield output
    finally:
        output.task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await output.task
        await remote.aclose()


async def test_a_pipe_gets_one_plain_snapshot_for_each_change_and_none_for_the_passing_of_time():
    async with tw.serve(METRICS, "memory://watch", 2) as coordinator:
        remote = Counting(coordinator.url)
        async with watching(remote) as output:
            async with tw.connect(coordinator.url, name="a") as site:
                site["events"].observe(weight=42)
                site["paths"].observe("/")
            await output.shows("count 42")
            await output.shows("1 left")
            printed, reports = output.getvalue(), remote.reports
            await eventually(lambda: remote.reports > reports + 3)
            assert output.getvalue() == printed
    assert "\x1b" not in printed


async def test_changes_within_an_interval_draw_nothing():
    async with tw.serve(METRICS, "memory://watch", 2) as coordinator:
        async with watching(tw.AsyncRemote(coordinator.url), interval=3600) as output:
            await output.shows("Sent")
            for name in "abc":
                async with tw.connect(coordinator.url, name=name) as site:
                    site["events"].observe()
        assert output.getvalue().count("Sent") == 1


async def test_it_outlasts_its_coordinator_and_waits_for_a_metric_to_come_back(short_dir):
    url = f"unix://{short_dir}/s"
    async with watching(tw.AsyncRemote(url), report_options={"metrics": ["jobs"]}) as output:
        await output.shows("trying again")
        async with tw.serve([tw.Count("jobs")], url, 1):
            await output.shows("jobs count")
        async with tw.serve([], url, 1) as coordinator:
            await output.shows("there is no metric 'jobs'")
            await coordinator.configure([tw.Rank("jobs")])
            await output.shows("jobs rank")


@pytest.mark.both_loops
async def test_keys_are_read_and_q_restores_the_terminal():
    keyboard, terminal = pty.openpty()
    before = termios.tcgetattr(terminal)
    async with (
        tw.serve([tw.Count("a"), tw.Count("b", eps=0.02)], "memory://watch", 1) as coordinator,
        watching(tw.AsyncRemote(coordinator.url), keys=terminal, force_terminal=True, height=24) as output,
    ):
        await output.shows("b all time")
        assert os.get_blocking(terminal)
        os.write(keyboard, b"\x1b[C\t")
        await output.shows("eps=0.02")
        os.write(keyboard, b"q")
        await output.task
    assert termios.tcgetattr(terminal) == before
    os.close(keyboard)
    os.close(terminal)
    text = output.getvalue()
    assert text.rindex("\x1b[?1049l") > text.rindex("eps=") > text.index("\x1b[?1049h")
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize(("token", "error"), [("wrong", tw.Refused), ("right", tw.InvalidValue)])
async def test_what_waiting_cannot_cure_is_raised(token, error, is_terminal):
    remote = tw.AsyncRemote("memory://watch", token=token)
    console = Console(file=io.StringIO(), force_terminal=is_terminal, _environ={"TERM": "xterm"})
    async with tw.serve(METRICS, remote.url, 1, token="right"), contextlib.aclosing(remote):
        with pytest.raises(error):
            await watch(remote, console, last=30)


async def test_a_resized_terminal_is_drawn_again_even_while_the_coordinator_is_away():
    async with watching(tw.AsyncRemote("memory://nobody"), force_terminal=True, height=24) as output:
        await output.shows("trying again")
        output.clear()
        output.console.height = 10
        await output.shows("trying again")


# What the screen shows, and what its keys do.

URL = "tcp://127.0.0.1:7400"


@pytest.fixture(scope="module")
def report():
    simulation = tw.Simulation(SERVICE, sites=3, seed=1)
    for site, slowness in zip(simulation.sites, (1, 1.3, 5), strict=True):
        serve_requests(site, slowness=slowness)
    return simulation.report(rates=True, by_site=True)


def on_screen(report, *keys, problem=None, width=80, height=24):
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
    lines = on_screen(report)
    assert [line.split()[0] for line in lines if line.endswith("last 1d")] == ["latency", "paths", "users"]
    assert "p99 " in lines[2] and "p99.9 " in " ".join(lines[2:4])
    assert "q quit" in lines[-1]
    assert "events" not in " ".join(lines)


def test_only_the_slow_site_is_marked_and_it_comes_first(report):
    lines = on_screen(report)
    header = next(place for place, line in enumerate(lines) if line.startswith("site↑"))
    assert [place for place, line in enumerate(lines) if " slow " in line] == [header + 1]
    assert lines[header + 1].startswith(max(report["metrics"]["latency"]["sites"]))


def test_a_chosen_metric_is_shown_in_full_and_scrolls_to_its_last_label(report):
    assert "rank, mirror, eps=0.01, tail=0.1, precision=0.01" in on_screen(report, "right")
    assert on_screen(report, "right", "pagedown", "end", "down")[-2].startswith(ROUTES[-1])
    assert on_screen(report, "right", "down", "up", "up") == on_screen(report, "right")
    assert on_screen(report, "left")[1].startswith("users")
    assert on_screen(report, "right", "escape") == on_screen(report)


def test_labels_can_be_sorted_by_each_column_in_both_directions(report):
    assert first_route(on_screen(report)) == ROUTES[0]
    assert first_route(on_screen(report, "r")) == ROUTES[-1]
    assert first_route(on_screen(report, "s")) == ROUTES[-1]
    assert first_route(on_screen(report, "s", "r")) == ROUTES[0]
    assert any("p99↓" in line for line in on_screen(report, *"sss"))


def test_a_lost_link_stays_on_top_however_far_one_scrolls(report):
    assert on_screen(report, "right", "end", problem="it is away")[0].endswith(
        "trying again. These are its last answers."
    )


def test_problems_are_in_sight_and_all_of_them_can_be_reached(report):
    problems = [{"name": f"m{number}", "cause": "a cause", "times": 1, "last": 0} for number in range(5)]
    assert on_screen(report | {"problems": problems})[1].startswith("Not recorded in m0: a cause")
    assert any("Not recorded in m4" in line for line in on_screen(report | {"problems": problems}, "end"))


def test_without_metrics_it_says_how_to_connect():
    assert f"export TALLYWIRE_URL={URL}" in on_screen(
        tw.Simulation([tw.Count("events")], sites=1).report(), "s", "r", "tab"
    )


@pytest.mark.parametrize(("width", "height"), [(40, 10), (10, 5), (200, 60)])
def test_any_size_of_terminal_is_filled_and_no_more(report, width, height):
    assert on_screen(report, "right", "down", width=width, height=height)


@pytest.mark.parametrize(("text", "seen"), [*HOSTILE.items(), ("/long" * 14, "/long" * 14)])
def test_users_text_stays_text_and_is_not_cut(text, seen):
    report = simulated(tw.Frequency("f", by="x", method="exact"), [text], label=text).report()
    assert sum(seen in line for line in on_screen(report, "right")) == 2


def test_a_misspelt_label_is_named():
    report = simulated(tw.Rank("r", by="route"), [1.0], label="/search").report(label="/serch")
    assert any(line.startswith("No element has route=/serch.") for line in on_screen(report))
