"""The files of a run. A pipe can be read only once, so it is copied if it must be read twice."""

import os
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager
from typing import IO, NamedTuple

import anyio

from ..errors import InputError
from ..inputs import name_of

_COPY_BYTES = 1 << 20


class InputFile(NamedTuple):
    """Where to read an input, and what messages call it."""

    path: str
    name: str

    @property
    def is_on_disk(self) -> bool:
        return self.path != "-" and os.path.isfile(self.path)

    @property
    def size(self) -> int:
        return os.path.getsize(self.path) if self.is_on_disk else 0


@asynccontextmanager
async def input_files(paths: Sequence[str], *, read_twice: bool) -> AsyncIterator[list[InputFile]]:
    with ExitStack() as copies:
        files = []
        for path in paths:
            if read_twice and _is_pipe(path):
                copy = copies.enter_context(tempfile.NamedTemporaryFile(prefix="tallywire-"))
                await _copy(path, copy)
                files.append(InputFile(copy.name, name_of(path)))
            else:
                files.append(InputFile(path, name_of(path)))
        yield files


def _is_pipe(path: str) -> bool:
    return path == "-" or (os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)))


async def _copy(path: str, copy: IO[bytes]) -> None:
    try:
        with open(os.dup(0) if path == "-" else path, "rb", buffering=0) as pipe:
            # An event loop cannot wait for these two, and need not.
            is_ready = os.path.isfile(pipe.fileno()) or os.path.samestat(os.fstat(pipe.fileno()), os.stat(os.devnull))
            while True:
                await (anyio.lowlevel.checkpoint() if is_ready else anyio.wait_readable(pipe.fileno()))
                if not (data := pipe.read(_COPY_BYTES)):
                    break
                copy.write(data)
        copy.flush()
    except OSError as error:
        raise InputError(f"cannot copy {name_of(path)} to a temporary file: {error.strerror}") from None
