"""StatsD and DogStatsD datagrams, with no socket in sight.

A line is `name:value[:value...]|type[|@rate][|#tag:value,...]`, and other `|` fields are ignored. The original
daemon's `name:1|c:2|ms` is read too. Lines stand alone: a bad one yields nothing and harms no other.
"""

import math
import re
from typing import Literal, NamedTuple

from tallywire.inputs.limits import MAX_TEXT_BYTES, MIN_SAMPLE_RATE

_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_EVENT = re.compile(r"_e\{\d+,\d+\}:.*\|.*")
_SERVICE_CHECK = re.compile(r"_sc\|[^|]+\|[0-3](?:\|.*)?")
_READING = r"[^:|]+\|(?:c|ms|h|d|g|s)(?:\|@[^:|]+)?"
_SEVERAL_READINGS = re.compile(rf"{_READING}(?::{_READING})+")


class Sample(NamedTuple):
    """One reading, which stands for 1/rate of them. Kind "other" is well-formed but cannot be tracked."""

    name: str
    kind: Literal["counter", "value", "other"]
    value: float
    rate: float
    tags: dict[str, str]


def parse_statsd(datagram: bytes) -> tuple[list[Sample], int]:
    """The samples of a datagram, and the number of its lines that were bad."""
    samples: list[Sample] = []
    bad = 0
    for line in datagram.split(b"\n"):
        if line := line.strip():
            try:
                samples += _parse_line(line.decode())
            except ValueError:
                bad += 1
    return samples, bad


def _parse_line(line: str) -> list[Sample]:
    if _EVENT.fullmatch(line):
        return [Sample("_e", "other", 0.0, 1.0, {})]
    if _SERVICE_CHECK.fullmatch(line):
        return [Sample("_sc", "other", 0.0, 1.0, {})]
    name, _, rest = line.partition(":")
    if not name or "|" in name:
        raise ValueError("no name")
    readings = rest.split(":") if _SEVERAL_READINGS.fullmatch(rest) else [rest]
    return [sample for reading in readings for sample in _parse_reading(_bounded(name), reading)]


def _parse_reading(name: str, reading: str) -> list[Sample]:
    packed, code, *fields = reading.split("|")
    rate = 1.0
    tags: dict[str, str] = {}
    for field in fields:
        if field.startswith("@"):
            rate = _number(field[1:])
        elif field.startswith("#"):
            for tag in filter(None, field[1:].split(",")):
                key, _, value = tag.partition(":")
                tags[_bounded(key)] = _bounded(value)
    if not MIN_SAMPLE_RATE <= rate <= 1:
        raise ValueError("impossible rate")
    if code == "s" and packed:
        return [Sample(name, "other", 0.0, rate, tags)]
    values = [_number(text) for text in packed.split(":")]
    if code == "g":
        return [Sample(name, "other", 0.0, rate, tags)]
    if code == "c" and min(values) >= 0:
        return [Sample(name, "counter", value, rate, tags) for value in values]
    if code in ("ms", "h", "d"):
        return [Sample(name, "value", value, rate, tags) for value in values]
    raise ValueError("unknown type or negative counter")


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("not a finite number")
    return value


def _bounded(text: str) -> str:
    if len(text.encode()) > MAX_TEXT_BYTES:
        raise ValueError("too long")
    return text
