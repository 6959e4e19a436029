"""A coordinator on a thread of its own, and programs that record to it."""

import os
import subprocess
import sys
from contextlib import contextmanager

from anyio.from_thread import start_blocking_portal

import tallywire as tw
from tests.cli.programs import wait_for

PATIENCE = 60  # seconds; it is only there to end a test that has hung


@contextmanager
def serving(metrics=(), url="tcp://127.0.0.1:0", **options):
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(tw.serve(metrics, url, 4, **options)) as coordinator,
    ):
        coordinator.portal = portal
        yield coordinator


@contextmanager
def joined(coordinator, **options):
    """A client that has had its welcome, however busy the machine is."""
    with tw.Client(coordinator.url, **options) as client:
        wait_for(lambda: client.connected and client._keeper.site.driver.joined)
        yield client
        client.close(PATIENCE)


def problems(coordinator):
    return {(row["name"], row["cause"]): row["times"] for row in coordinator.report()["problems"]}


def counts(view):
    return {item: estimate.value for item, estimate in view.top(100)}


def run_script(directory, code, url, *arguments):
    """From a file, which the children of multiprocessing can import."""
    script = directory / "script.py"
    script.write_text(code)
    return subprocess.run(
        [sys.executable, "-W", "always::DeprecationWarning", script, *arguments],
        env=os.environ | {"TALLYWIRE_URL": url},
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
    )
