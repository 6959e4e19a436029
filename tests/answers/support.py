import asyncio

import tallywire as tw
from tallywire.cli import app

START = 86_400.0 * 20_000  # 2024-10-04, at midnight in UTC


class Clocked(tw.Simulation):
    """A simulation whose arrival time is `now`."""

    def __init__(self, *metrics, sites=1):
        self.now = START
        super().__init__(metrics, sites, seed=1, clock=lambda: self.now)


async def command(capsys, *arguments):
    """The output of the command line, run in this process beside the test's coordinator."""
    await asyncio.to_thread(app, list(map(str, arguments)), standalone_mode=False)
    return capsys.readouterr().out
