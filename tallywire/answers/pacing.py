"""Long work in the coordinator's own loop, cut into steps so that reports and health checks are served meanwhile.

Such work is a generator that yields wherever it may pause, holding no lock, and returns its result.
"""

import asyncio
import json
import time
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import msgpack

from . import limits

_T = TypeVar("_T")

Steps = Generator[None, None, _T]

_DEPTH = 4  # of a label's section in a report; below it nothing is large

_under_way: set[object] = set()


def at_once(steps: Steps[_T]) -> _T:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]


async def cooperatively(steps: Steps[_T]) -> _T:
    """All the work that is under way shares one slice of time, so many requests delay the loop no more than one."""
    _under_way.add(steps)
    try:
        while True:
            deadline = time.perf_counter() + limits.SLICE_SECONDS / len(_under_way)
            next(steps)
            while time.perf_counter() < deadline:
                next(steps)
            await asyncio.sleep(0)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    finally:
        _under_way.discard(steps)
        steps.close()


async def json_text(document: Any) -> str:
    """In ASCII, so that no escape code or bidi override reaches the terminal of someone who uses curl."""
    pieces: list[str] = []
    await cooperatively(_json(document, pieces.append, _DEPTH))
    return "".join(pieces)


async def packed(document: Any) -> bytes:
    """As msgpack."""
    pieces: list[bytes] = []
    await cooperatively(_msgpack(document, pieces.append, msgpack.Packer(), _DEPTH))
    return b"".join(pieces)


_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def _json(value: Any, write: Callable[[str], None], depth: int) -> Steps[None]:
    if not (depth and value and isinstance(value, dict)):
        write(_to_json(value))
        yield
        return
    for place, (key, inner) in enumerate(value.items()):
        write(f"{',' if place else '{'}{_to_json(str(key))}:")
        yield from _json(inner, write, depth - 1)
    write("}")


def _msgpack(value: Any, write: Callable[[bytes], None], packer: msgpack.Packer, depth: int) -> Steps[None]:
    if not (depth and isinstance(value, dict)):
        write(packer.pack(value))
        yield
        return
    write(packer.pack_map_header(len(value)))
    for key, inner in value.items():
        write(packer.pack(key))
        yield from _msgpack(inner, write, packer, depth - 1)
