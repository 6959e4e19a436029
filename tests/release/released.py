"""The table of releases. Each has its code in the repository's history, and the samples that this code wrote."""

import io
import json
import lzma
import os
import subprocess
import tarfile
from pathlib import Path
from typing import NamedTuple

import msgpack

ROOT = Path(__file__).parents[2]
SAMPLES = Path(__file__).parent / "samples"


class Release(NamedTuple):
    """A release goes by its commit, because the first two both called themselves 0.1.0."""

    commit: str
    wire: int  # its wire format, which also tells which features it has
    stored: int  # its stored format
    same_bounds: bool = True  # false once the bounds of a sum of streams have been narrowed on purpose

    def __str__(self):
        return self.commit

    def extract(self, directory):
        """Put the released package into the directory. Return False if this checkout lacks the commit."""
        command = ["git", "archive", self.commit, "tallywire"]
        try:
            archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return False
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            for member in files:
                if member.isfile():
                    target = Path(directory, member.name)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(files.extractfile(member).read())
        return True

    def load(self, name):
        """Small samples are JSON, for people to read. Large ones are compressed msgpack."""
        data = (SAMPLES / self.commit / name).read_bytes()
        if name.endswith(".json"):
            return json.loads(data)
        return msgpack.unpackb(lzma.decompress(data), use_list=False, strict_map_key=False)

    def save(self, name, sample):
        path = SAMPLES / self.commit / name
        path.parent.mkdir(exist_ok=True)
        if name.endswith(".json"):
            lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in sample.items())
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        else:
            path.write_bytes(lzma.compress(msgpack.packb(sample)))


#: Oldest first.
RELEASES = (
    Release("be52431", wire=1, stored=1, same_bounds=False),
    Release("951a31b", wire=2, stored=2),
)
NEWEST = RELEASES[-1]
BY_COMMIT = {release.commit: release for release in RELEASES}


def process_options(directory):
    """For `subprocess`: a Python that finds the package in this directory, and today's tests."""
    return {"cwd": directory, "env": os.environ | {"PYTHONPATH": os.pathsep.join([str(directory), str(ROOT)])}}
