"""Stored state (docs/state.md). It is msgpack, with extensions for the types that msgpack would lose or refuse.

store.py keeps it in a directory, and migrations.py reads that of earlier releases.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import msgpack
import numpy as np

from ...errors import StateError

_TUPLE, _SET, _ARRAY, _BIG = range(4)


class Storage(Protocol):
    """A place for one snapshot and a run of records. `Store` is the real one, and the fault simulator has its own."""

    #: The format of what is stored now. Writing a snapshot makes it the present one.
    version: int

    def load(self) -> tuple[bytes, list[bytes]]:
        """The snapshot, empty if there is none, and the records in order."""

    def write(self, records: Sequence[bytes], snapshot: bytes | None = None, keep: int | None = None) -> None:
        """Append records, replace the snapshot, and drop all but the last `keep` records, all or nothing."""


def pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_extension, strict_types=True)  # type: ignore[no-any-return]


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_restore, strict_map_key=False)


def _extension(value: Any) -> Any:
    if isinstance(value, tuple | set):
        return msgpack.ExtType(_TUPLE if isinstance(value, tuple) else _SET, pack(list(value)))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return msgpack.ExtType(_ARRAY, pack([value.dtype.str, list(value.shape), value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is int:
        return msgpack.ExtType(_BIG, value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True))
    raise StateError(f"a {type(value).__name__} cannot be stored; a protocol's public attributes must be plain data")


def _restore(code: int, data: bytes) -> Any:
    if code == _BIG:
        return int.from_bytes(data, "big", signed=True)
    if code == _ARRAY:
        dtype, shape, raw = unpack(data)
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    return {_TUPLE: tuple, _SET: set}[code](unpack(data))
