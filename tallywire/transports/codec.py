"""Frames: a 4-byte big-endian length, then one msgpack value. The codec owns no socket."""

from collections.abc import Callable, Iterable
from typing import Any

import msgpack

from .. import limits
from ..errors import PeerError

HEADER = 4

_MOST_ENTRIES = 2**21  # in one array
_MOST_ARRAYS = 2**19  # in one frame; an array decodes to fifty times its size


def encode(value: Any) -> bytes:
    payload: bytes = msgpack.packb(value)
    return len(payload).to_bytes(HEADER, "big") + payload


def decode(payload: bytes, *, maps: bool = True) -> Any:
    """Arrays come back as tuples. Frames that may be large are decoded without `maps`."""
    try:
        return msgpack.unpackb(
            payload,
            use_list=False,
            max_ext_len=0,
            max_array_len=min(len(payload), _MOST_ENTRIES),
            ext_hook=_forbid("extension types"),
            object_hook=None if maps else _forbid("maps"),
            list_hook=_counter() if len(payload) > _MOST_ARRAYS else None,
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        cause = "nested too deeply" if isinstance(error, msgpack.StackError) else str(error) or "not msgpack"
        raise PeerError(f"bad frame: {cause:.100}") from None


def check_nesting(values: Iterable[Any], most: int = limits.NESTING) -> None:
    """`values` are one level down already."""
    for _ in range(most):
        inner = (value.values() if type(value) is dict else value for value in values if type(value) in (tuple, dict))
        values = [value for group in inner for value in group]
        if not values:
            return
    raise PeerError(f"bad frame: nested more than {limits.NESTING} levels deep")


class FrameSplitter:
    """Cuts a byte stream into payloads. A length above `limit` is refused before its payload arrives."""

    __slots__ = ("_buffer", "limit")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._buffer = bytearray()

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next(self) -> bytes | None:
        buffer = self._buffer
        if len(buffer) < HEADER:
            return None
        length = int.from_bytes(buffer[:HEADER], "big")
        if length > self.limit:
            raise PeerError(f"bad frame: {length:,} bytes is over the limit of {self.limit:,}")
        if len(buffer) < HEADER + length:
            return None
        payload = bytes(buffer[HEADER : HEADER + length])
        del buffer[: HEADER + length]
        return payload

    @property
    def partial(self) -> bool:
        """Whether an end of the stream now would cut a frame."""
        return bool(self._buffer)


def _forbid(what: str) -> Callable[..., None]:
    def hook(*_: Any) -> None:
        raise ValueError(f"{what} are not allowed")

    return hook


def _counter() -> Callable[[Any], Any]:
    seen = 0

    def hook(array: Any) -> Any:
        nonlocal seen
        seen += 1
        if seen > _MOST_ARRAYS:
            raise ValueError(f"more than {_MOST_ARRAYS:,} arrays")
        return array

    return hook
