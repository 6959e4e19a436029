"""examples/live.py, which `make live` runs."""

import asyncio
import signal
import subprocess
import sys

import psutil
import pytest

from ..support import ROOT, eventually
from .support import client_for

pytestmark = pytest.mark.slow


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_it_serves_a_page_of_six_workers_and_leaves_no_process_behind(number):
    with subprocess.Popen([sys.executable, ROOT / "examples" / "live.py"], stdout=subprocess.PIPE, text=True) as live:
        try:
            address = live.stdout.readline().split()[-1]
            assert address.startswith("http://127.0.0.1:")
            async with client_for(address) as client:
                sites = {}
                while len(sites) < 6:
                    await asyncio.sleep(0.2)
                    report = (await client.get("/api/report?by_site=true")).json()
                    sites = report["metrics"].get("latency", {}).get("sites", {})
            children = psutil.Process(live.pid).children(recursive=True)
            live.send_signal(number)
            assert live.wait(60) == (0 if number == signal.SIGINT else -number)
            await eventually(lambda: not any(map(is_running, children)), 60)
        finally:
            live.kill()
