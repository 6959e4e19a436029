"""`tallywire alert`."""

import asyncio
import json
import signal

import tallywire as tw
from tests.support import read_until, started


async def test_once_exits_with_0_only_when_a_rule_fires():
    async with tw.serve(url="tcp://127.0.0.1:0") as coordinator:
        flags = "--connect", coordinator.url, "--once"
        with (
            started("alert", "x.p99 > 300ms", "--json", *flags) as fires,
            started("alert", "x.p99 > 9", *flags) as never,
        ):
            for process in (fires, never):
                await asyncio.to_thread(read_until, process.stderr, "no metric 'x'")
            async with tw.connect(coordinator.url) as site:
                site.track(tw.Rank("x", over="5m")).observe_many([0.02] * 987 + [2.0] * 13)
            output, _ = await asyncio.to_thread(fires.communicate)
            never.send_signal(signal.SIGINT)
            assert (await asyncio.to_thread(never.communicate))[0] == ""
    line = json.loads(output)
    assert (fires.returncode, never.returncode, line["state"]) == (0, 130, "firing")
    assert line["estimate"]["low"] <= 2 <= line["estimate"]["high"]
