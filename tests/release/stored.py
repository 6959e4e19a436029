"""Released state directories, and the site's command that uses one."""

import asyncio
import sqlite3
import subprocess
import sys
import zlib
from contextlib import closing

import msgpack

from . import workload

#: Where the stored site believes its file to be.
RECORDED_PATH = "/var/log/rows.csv"


def move_cursor(directory, old, new):
    """A site knows its files by absolute path, which differs from run to run."""
    with closing(sqlite3.connect(directory / "state.db")) as db, db:
        ((snapshot,),) = db.execute("SELECT data FROM snapshot")
        assert snapshot.count(msgpack.packb(str(old))) == 1
        snapshot = snapshot.replace(msgpack.packb(str(old)), msgpack.packb(str(new)))
        db.execute("UPDATE snapshot SET crc = ?, data = ?", (zlib.crc32(snapshot), snapshot))


def format_of(directory):
    with closing(sqlite3.connect(directory / "state.db")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def stored_records(directory):
    """A coordinator's journal, or a site's unacknowledged reports."""
    with closing(sqlite3.connect(directory / "state.db")) as db:
        return db.execute("SELECT count(*) FROM records").fetchone()[0]


async def run_site(directory, url, turns, timeout=60):
    """`tallywire site --state` as north, on a file that has grown to so many turns."""
    path = directory / "rows.csv"
    path.write_text(workload.as_csv(workload.rows_until(turns, ["north"])))
    flags = ["--connect", url, "--name", "north", "--state", directory / "site", "--timeout", timeout]
    command = [sys.executable, "-m", "tallywire", "site", *map(str, [path, *flags])]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, timeout=120)
