"""The bytes in which a site sends sparse elements, each of which is a label's short number and a key.

The elements are in the order of their keys. The first key comes as a signed varint, counted from a base. Then each
element is one byte, whose high half is the label's number and whose low half is the gap from the key before. A half
that is 15 goes on in a varint. Busy labels have small numbers, so an element takes about a byte and a half.

A whole pane, which a site sends when it connects, has a form that numpy can read at once, since thousands of sites may
connect together: each element as its label's number times 2**32 plus its key, in order, as differences, deflated.
"""

import zlib
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..protocols.batch import Ints
from .wire import varint

#: An *entry* is an element as one number: its key, and then so many bits for its label's number.
SHORT_BITS = limits.COLUMN_LABELS.bit_length()
SHORT_MASK = (1 << SHORT_BITS) - 1

_MORE = 15


def encode_entries(entries: Sequence[int], base: int) -> bytes:
    """There must be at least one."""
    ordered = sorted(entries)
    last = ordered[0] >> SHORT_BITS
    data = bytearray(varint(2 * (last - base) if last >= base else 2 * (base - last) - 1))
    for entry in ordered:
        short, gap, last = entry & SHORT_MASK, (entry >> SHORT_BITS) - last, entry >> SHORT_BITS
        data.append((short if short < _MORE else _MORE) << 4 | (gap if gap < _MORE else _MORE))
        if short >= _MORE:
            data += varint(short - _MORE)
        if gap >= _MORE:
            data += varint(gap - _MORE)
    return bytes(data)


def decode_entries(data: bytes, base: int, names: Sequence[Any], allowed: range) -> "array[int]":
    """Each element's key, plus what `names` has for its label. Raises `ValueError` for what no site could send."""
    octets = iter(data)
    found = []
    try:
        first = _varint_from(next(octets), octets)
        least = key = base + (~(first >> 1) if first & 1 else first >> 1)
        for octet in octets:
            short, gap = octet >> 4, octet & _MORE
            if short == _MORE:
                short += more if (more := next(octets)) < 0x80 else _varint_from(more, octets)
            if gap == _MORE:
                gap += more if (more := next(octets)) < 0x80 else _varint_from(more, octets)
            key += gap
            found.append(names[short] + key)
    except (IndexError, StopIteration, TypeError):
        raise ValueError("they are cut short, or one has no label") from None
    if not found or least not in allowed or key not in allowed:
        raise ValueError("there are none, or a key is impossible")
    return array("q", found)


def encode_pane(entries: Ints) -> bytes:
    ordered = np.sort(((entries & SHORT_MASK) << 32) + (entries >> SHORT_BITS))
    return zlib.compress(np.diff(ordered, prepend=0).astype("<i8").tobytes(), 1)


def decode_pane(data: bytes, names: Sequence[Any], allowed: range, most: int) -> Ints:
    """`decode_entries` for a pane of at most so many elements."""
    inflater = zlib.decompressobj()
    try:
        ordered = np.frombuffer(inflater.decompress(data, 8 * most + 1), "<i8").cumsum()
    except zlib.error as error:
        raise ValueError(str(error)) from None
    shorts = ordered + 2**31 >> 32
    keys = ordered - (shorts << 32)
    if not inflater.eof or not len(keys) or not 0 <= shorts.min() <= shorts.max() < len(names):
        raise ValueError("they are cut short, or one has no label")
    codes = np.array([code or 0 for code in names], np.int64)[shorts]
    if not codes.all() or int(keys.min()) not in allowed or int(keys.max()) not in allowed:
        raise ValueError("one has no label, or a key is impossible")
    found: Ints = codes + keys
    return found


def _varint_from(octet: int, rest: Iterator[int]) -> int:
    number = 0
    for shift in range(0, 35, 7):
        number |= (octet & 0x7F) << shift
        if octet < 0x80:
            return number
        octet = next(rest)
    raise ValueError("a number is too long")
