"""The released code, taken from the repository's history, and the samples that it wrote."""

import io
import json
import lzma
import os
import subprocess
import tarfile
from pathlib import Path

import msgpack

COMMIT = "be52431"
ROOT = Path(__file__).parents[2]
SAMPLES = Path(__file__).parent / "samples"


def extract(directory):
    """Put the released package into the directory. Return False if this checkout lacks the commit."""
    try:
        archive = subprocess.run(["git", "archive", COMMIT, "tallywire"], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in files:
            if member.isfile():
                target = Path(directory, member.name)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(files.extractfile(member).read())
    return True


def process_options(directory):
    """For `subprocess`: a Python that finds the package in this directory, and today's tests."""
    return {"cwd": directory, "env": os.environ | {"PYTHONPATH": os.pathsep.join([str(directory), str(ROOT)])}}


def load(name):
    """Small samples are JSON, for people to read. Large ones are compressed msgpack."""
    data = (SAMPLES / name).read_bytes()
    if name.endswith(".json"):
        return json.loads(data)
    return msgpack.unpackb(lzma.decompress(data), use_list=False, strict_map_key=False)


def save(name, sample):
    if name.endswith(".json"):
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in sample.items())
        (SAMPLES / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    else:
        (SAMPLES / name).write_bytes(lzma.compress(msgpack.packb(sample)))
