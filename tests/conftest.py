import asyncio
import logging
import tempfile
from pathlib import Path

import pytest
import uvloop
from hypothesis import settings

settings.register_profile("tallywire", deadline=None, derandomize=True, database=None)
settings.load_profile("tallywire")


def pytest_asyncio_loop_factories(config, item):
    if item.get_closest_marker("both_loops"):
        return {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}
    return {"asyncio": asyncio.new_event_loop}


@pytest.fixture(autouse=True)
def no_ambient_settings(monkeypatch):
    monkeypatch.delenv("TALLYWIRE_URL", raising=False)
    monkeypatch.delenv("TALLYWIRE_TOKEN", raising=False)
    monkeypatch.delenv("TALLYWIRE_READ_TOKEN", raising=False)


@pytest.fixture(autouse=True)
def unconfigured_log():
    """A command that runs in this process gives the log a handler, on a stream that closes with its test."""
    logger = logging.getLogger("tallywire")
    handlers, level = logger.handlers[:], logger.level
    yield
    logger.handlers[:] = handlers
    logger.setLevel(level)


@pytest.fixture
def short_dir():
    """pytest's own directories can be too long for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="tw") as directory:
        yield Path(directory)


@pytest.fixture(params=["memory", "tcp", "unix"])
def url(request, short_dir):
    return {"memory": f"memory://{short_dir.name}", "tcp": "tcp://127.0.0.1:0", "unix": f"unix://{short_dir}/s"}[
        request.param
    ]
