import asyncio
import contextlib
import io
import os
import pty
import termios

import pytest
from rich.console import Console

import tallywire as tw
from tallywire.outputs.watch import watch

from ..support import eventually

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
async def watching(remote, interval=0.005, keys=None, narrowing=None, **options):
    output = Terminal()
    output.console = Console(file=output, width=80, color_system=None, _environ={"TERM": "xterm"}, **options)
    output.task = asyncio.create_task(watch(remote, output.console, interval=interval, keys=keys, narrowing=narrowing))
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
    async with watching(tw.AsyncRemote(url), narrowing={"metrics": ["jobs"]}) as output:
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
