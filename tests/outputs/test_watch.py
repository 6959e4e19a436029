import asyncio
import contextlib
import io

import pytest
from rich.console import Console

import tallywire as tw
from tallywire.outputs.watch import watch

METRICS = [tw.Count("events", method="exact"), tw.Frequency("paths", method="exact")]


class Counting(tw.AsyncRemote):
    reports = 0

    async def report(self, *arguments):
        self.reports += 1
        return await super().report(*arguments)


class Terminal(io.StringIO):
    async def shows(self, text):
        while text not in " ".join(self.getvalue().split()):
            await asyncio.sleep(0.005)


@contextlib.asynccontextmanager
async def watching(remote, interval=0.005, **options):
    output = Terminal()
    console = Console(file=output, width=80, color_system=None, _environ={"TERM": "xterm"}, **options)
    output.console = console
    task = asyncio.create_task(watch(remote, console, top=30, interval=interval))
    try:
        yield output
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        await remote.aclose()


async def test_a_pipe_gets_one_plain_snapshot_for_each_change():
    async with tw.serve(METRICS, "memory://watch", 2) as coordinator:
        remote = Counting(coordinator.url)
        async with watching(remote) as output:
            while remote.reports < 4:
                await asyncio.sleep(0.005)
            assert output.getvalue().count("events") == 1
            async with tw.connect(coordinator.url, name="a") as site:
                await output.shows("1 connected")
                site["events"].observe(weight=42)
                await output.shows("count 42 42 42")
    assert "\x1b" not in output.getvalue()


async def test_changes_within_an_interval_draw_nothing():
    async with tw.serve(METRICS, "memory://watch", 2) as coordinator:
        async with watching(tw.AsyncRemote(coordinator.url), interval=3600) as output:
            await output.shows("Sent")
            for name in "abc":
                async with tw.connect(coordinator.url, name=name) as site:
                    site["events"].observe()
        assert output.getvalue().count("events") == 1


async def test_it_outlasts_its_coordinator(short_dir):
    url = f"unix://{short_dir}/s"
    async with watching(tw.AsyncRemote(url)) as output:
        for name in ("first", "second"):
            await output.shows("trying again")
            async with tw.serve([tw.Count(name)], url, 1):
                await output.shows(f"{name} count")
                output.truncate(0)
                output.seek(0)


@pytest.mark.parametrize(("height", "sign"), [(24, " more)"), (8, "enlarge the terminal")])
async def test_the_view_fits_the_terminal_and_restores_it(height, sign):
    async with tw.serve(METRICS, "memory://watch", 1) as coordinator:
        async with tw.connect(coordinator.url, name="a") as site:
            site["paths"].observe_many(range(30))
        async with watching(tw.AsyncRemote(coordinator.url), force_terminal=True, height=height) as output:
            await output.shows("events")
    text = output.getvalue()
    assert sign in text
    assert text.rindex("\x1b[?1049l") > text.rindex("events") > text.index("\x1b[?1049h")
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


@pytest.mark.parametrize(("token", "error"), [("wrong", tw.Refused), ("right", tw.InvalidValue)])
async def test_what_waiting_cannot_cure_is_raised(token, error):
    remote = tw.AsyncRemote("memory://watch", token=token)
    async with tw.serve(METRICS, remote.url, 1, token="right"), contextlib.aclosing(remote):
        with pytest.raises(error):
            await watch(remote, Console(file=io.StringIO()), last=3)


async def test_a_resized_terminal_is_drawn_again_even_while_the_coordinator_is_away():
    async with watching(tw.AsyncRemote("memory://nobody"), force_terminal=True, height=24) as output:
        await output.shows("trying again")
        output.truncate(0)
        output.seek(0)
        output.console.height = 10
        await output.shows("trying again")
