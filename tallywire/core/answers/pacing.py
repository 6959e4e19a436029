"""Long work in the coordinator's own loop, cut into steps so that reports and health checks are served meanwhile.

Such work is a generator that yields wherever it may pause, holding no lock, and returns its result.
What cannot be cut small enough it does `in_thread`.
"""

import asyncio
import json
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple, TypeVar

import anyio
import msgpack

from ... import limits

_S = TypeVar("_S")
_T = TypeVar("_T")


class _Aside(NamedTuple):
    """Work for a thread. `prepare` runs first, in the loop, and then `work`. Neither raises."""

    turn: asyncio.Lock
    prepare: Callable[[], None]
    work: Callable[[], None]


Steps = Generator[_Aside | None, None, _T]

_DEPTH = 4  # of a label's section in a report; below it nothing is large

_under_way: set[object] = set()


def in_thread(turn: asyncio.Lock, prepare: Callable[[], _S], work: Callable[[_S], _T]) -> Steps[_T]:
    """`work(prepare())`, where only `prepare` runs in the loop.

    Callers take turns, since each further busy thread would make the loop wait longer for the interpreter.
    """
    prepared: Future[_S] = Future()
    done: Future[_T] = Future()
    yield _Aside(turn, partial(_settle, prepared, prepare), partial(_settle, done, lambda: work(prepared.result())))
    return done.result()


def _settle(future: Future[_T], work: Callable[[], _T]) -> None:
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)


def at_once(steps: Steps[_T]) -> _T:
    try:
        while True:
            if (aside := next(steps)) is not None:
                aside.prepare()
                aside.work()
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]


async def cooperatively(steps: Steps[_T]) -> _T:
    """All the work that is under way shares one slice of time, so many requests delay the loop no more than one.

    The slice grows with the loop's own turns. Otherwise a busy coordinator's scrapes would time out.
    """
    _under_way.add(steps)
    shortest, longest = limits.SLICE_SECONDS, limits.SLICE_SECONDS * limits.BUSY_SLICES
    turn = 0.0
    try:
        while True:
            seconds = min(max(turn * limits.BUSY_SLICE_SHARE, shortest), longest)
            deadline = time.perf_counter() + seconds / len(_under_way)
            while (aside := next(steps)) is None and time.perf_counter() < deadline:
                pass
            paused = time.perf_counter()
            await asyncio.sleep(0)
            turn = time.perf_counter() - paused
            if aside is not None:
                async with aside.turn:
                    aside.prepare()
                    await anyio.to_thread.run_sync(aside.work)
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
        yield None
        return
    for place, (key, inner) in enumerate(value.items()):
        write(f"{',' if place else '{'}{_to_json(str(key))}:")
        yield from _json(inner, write, depth - 1)
    write("}")


def _msgpack(value: Any, write: Callable[[bytes], None], packer: msgpack.Packer, depth: int) -> Steps[None]:
    if not (depth and isinstance(value, dict)):
        write(packer.pack(value))
        yield None
        return
    write(packer.pack_map_header(len(value)))
    for key, inner in value.items():
        write(packer.pack(key))
        yield from _msgpack(inner, write, packer, depth - 1)
