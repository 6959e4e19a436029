"""From items to cells, in the same way in every process and on every machine. Stored state depends on it."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from .sketch import Cells, cells_of

_Hashes = NDArray[np.uint64]

_BLANK = blake2b(digest_size=8)


def hashed(items: Sequence[Any]) -> Cells:
    """A cell for each plain item, in no order. Its height is h with probability 2^-h."""
    hashes = _hashes(items)
    addresses = hashes & np.uint64(2**limits.HLL_ADDRESS_BITS - 1)
    _, bit_lengths = np.frexp(hashes >> np.uint64(limits.HLL_ADDRESS_BITS))
    return cells_of(addresses, np.minimum(limits.HLL_HEIGHT + 1 - bit_lengths, limits.HLL_HEIGHT))


def _hashes(items: Sequence[Any]) -> _Hashes:
    types = set(map(type, items))
    if types == {str}:
        return _digests([b"s" + item.encode() for item in items])
    if types == {int} and max(items) < 2**63:
        return _mixed(items)
    integers = [item for item in items if _is_small_integer(item)]
    others = [_spelt(item) for item in items if not _is_small_integer(item)]
    return np.concatenate([_mixed(integers), _digests(others)])


def _is_small_integer(item: Any) -> bool:
    return type(item) is int and item < 2**63


def _spelt(item: Any) -> bytes:
    """Different items are spelt differently, also 1, "1", b"1" and (1,)."""
    if type(item) is str:
        return b"s" + item.encode()
    if type(item) is bytes:
        return b"b" + item
    if type(item) is int:
        return b"i%d" % item
    return b"t" + b"".join(len(part).to_bytes(4) + part for part in map(_spelt, item))


def _digests(texts: list[bytes]) -> _Hashes:
    digests = []
    for text in texts:
        state = _BLANK.copy()  # twice as fast as making a new one
        state.update(text)
        digests.append(state.digest())
    return np.frombuffer(b"".join(digests), "<u8")


def _mixed(integers: Sequence[int]) -> _Hashes:
    """The outputs of the generator SplitMix64 (Steele, Lea and Flood, 2014) at these positions."""
    state = (np.array(integers, np.int64).view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(state ^ (state >> np.uint64(31)))
