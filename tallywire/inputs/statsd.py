"""StatsD datagrams, with no socket in sight.

A line is `name:value[:value...]|type[|@rate][|#tag:value,...]`, and other `|` fields are ignored. Tags may instead be
part of the name, in the styles below. The original daemon's `name:1|c:2|ms` is read too. Lines stand alone: a bad one
yields nothing and harms no other.
"""

import math
import re
from typing import Literal, NamedTuple

from ..limits import ITEM_BYTES, MIN_SAMPLE_RATE

SampleKind = Literal["counter", "timer", "histogram", "set", "gauge", "event", "service check"]

_KINDS: dict[str, SampleKind] = {
    "c": "counter",
    "ms": "timer",
    "h": "histogram",
    "d": "histogram",
    "s": "set",
    "g": "gauge",
}

_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_EVENT = re.compile(r"_e\{\d+,\d+\}:.*\|.*")
_SERVICE_CHECK = re.compile(r"_sc\|([^|]+)\|[0-3](?:\|.*)?")
_READING = r"[^:|]+\|(?:c|ms|h|d|g|s)(?:\|@[^:|]+)?"
_SEVERAL_READINGS = re.compile(rf"{_READING}(?::{_READING})+")

# InfluxDB's `name,a=1,b=2`, Graphite's `name;a=1;b=2`, Librato's `name#a=1,b=2` and SignalFx's `na[a=1,b=2]me`.
_TAGGED_NAME = re.compile(r"(?P<name>[^,;#\[]*+)(?P<mark>[,;#\[])(?P<tags>[^=,;]++=.*)")
_PLAIN_NAME = re.compile(r"[^:|,;#\[]*")


class Sample(NamedTuple):
    """A sample is one reading, which stands for 1/rate of them. A timer's is in milliseconds; a set's is a `member`."""

    name: str
    kind: SampleKind
    value: float
    rate: float
    tags: dict[str, str]
    member: str | None = None
    is_change: bool = False  # whether it is a gauge's with a sign, which adds to the gauge


def parse_statsd(datagram: bytes) -> tuple[list[Sample], list[str]]:
    """The samples of a datagram, and for each bad line the name that it seems to have."""
    samples: list[Sample] = []
    bad: list[str] = []
    for line in datagram.split(b"\n"):
        if line := line.strip():
            try:
                samples += _parse_line(line.decode())
            except ValueError:
                text = line.decode(errors="replace")
                bad.append(match[0] if (match := _PLAIN_NAME.match(text)) else "")
    return samples, bad


def _parse_line(line: str) -> list[Sample]:
    if line.startswith("_"):
        if _EVENT.fullmatch(line):
            return [Sample("_e", "event", 0.0, 1.0, {})]
        if check := _SERVICE_CHECK.fullmatch(line):
            return [Sample(check[1], "service check", 0.0, 1.0, {})]
    name, _, rest = line.partition(":")
    tags: dict[str, str] = {}
    if "=" in name and (tagged := _split_tagged(line)):
        name, tags, rest = tagged
    if not name or "|" in name:
        raise ValueError("no name")
    readings = rest.split(":") if ":" in rest and _SEVERAL_READINGS.fullmatch(rest) else [rest]
    samples = []
    for reading in readings:
        samples += _parse_reading(name, reading, tags)
    # No character takes more than four bytes.
    if 4 * len(line) > ITEM_BYTES:
        _check_lengths(samples[0])
    return samples


def _split_tagged(line: str) -> tuple[str, dict[str, str], str] | None:
    """The name, its tags and the rest of a line. A tag's value may hold a colon, so the value follows the last one."""
    head = line.partition("|")[0].rpartition(":")[0]
    if not (match := _TAGGED_NAME.fullmatch(head)):
        return None
    name, mark, pairs = match.groups()
    if mark == "[":
        pairs, closed, name_end = pairs.rpartition("]")
        if not closed:
            return None
        name += name_end
    tags = {}
    for pair in filter(None, pairs.split(";" if mark == ";" else ",")):
        key, _, value = pair.partition("=")
        tags[key] = value
    return name, tags, line[len(head) + 1 :]


def _parse_reading(name: str, reading: str, tags: dict[str, str]) -> list[Sample]:
    packed, code, *fields = reading.split("|")
    rate = 1.0
    for field in fields:
        if field.startswith("@"):
            rate = _number(field[1:])
        elif field.startswith("#"):
            for tag in filter(None, field[1:].split(",")):
                key, _, value = tag.partition(":" if ":" in tag else "=")
                tags[key] = value
    kind = _KINDS.get(code)
    if kind is None or not packed or not MIN_SAMPLE_RATE <= rate <= 1:
        raise ValueError("unknown type, no value, or impossible rate")
    if kind == "set":
        return [Sample(name, kind, 0.0, rate, tags, packed)]
    samples = []
    for text in packed.split(":"):
        number = _number(text)
        if number < 0 and kind == "counter":
            raise ValueError("negative counter")
        samples.append(Sample(name, kind, number, rate, tags, None, kind == "gauge" and text[0] in "+-"))
    return samples


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError("not a finite number")
    return value


def _check_lengths(sample: Sample) -> None:
    texts = (sample.name, sample.member or "", *sample.tags, *sample.tags.values())
    if any(len(text.encode()) > ITEM_BYTES for text in texts):
        raise ValueError("too long")
