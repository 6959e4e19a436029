"""What syslog and container runtimes put around a program's lines."""

import json
import re
from collections.abc import Collection, Sequence

from tallywire.inputs.encoding import decode

_DOCKER_START = '{"log":'
_DOCKER_KEYS = ("log", "stream", "time", "attrs")

_ISO_TIME = r"\d{4}-\d\d-\d\dT\S++"
_SYSLOG_TIME = rf"(?:[A-Z][a-z][a-z] +\d\d? [\d:.]++|{_ISO_TIME})"
_PREFIXES = (
    rf"{_ISO_TIME} std(?:out|err) [FP] ",  # CRI
    rf"(?:<\d++>)?{_SYSLOG_TIME} (?:\S+ )??\S+: ",  # RFC 3164, rsyslog's files and journalctl
    r"(?:\d++ )?<\d++>1 (?:\S++ ){5}(?:-|(?:\[(?:[^\]\\]|\\.)*+\])++) ",  # RFC 5424
    rf"\S++ ++\|(?:\x1b\[0m)? (?:\x1b\[0m)?(?:{_ISO_TIME}(?<=Z) )?",  # docker compose
    rf"\[pod/\S++ (?:{_ISO_TIME}(?<=Z) )?",  # kubectl logs --prefix
    rf"{_ISO_TIME}(?<=Z) ",  # docker logs --timestamps
)
_PREFIX = re.compile("|".join(_PREFIXES))


def without_prefix(line: str) -> str:
    """A line without the prefix of syslog or a container runtime, if it has one."""
    return line[match.end() :] if (match := _PREFIX.match(line)) else line


def unwrap_line(line: str) -> str:
    """The program's own line, if this is one of Docker's json-file driver."""
    if not line.startswith(_DOCKER_START):
        return line
    try:
        inner = json.loads(line)["log"]
    except (ValueError, RecursionError):
        return line
    return inner.rstrip("\n").replace("\n", " ") if isinstance(inner, str) else line


def unwrap_block(data: bytes) -> bytes:
    """A block with each of Docker's lines unwrapped. Every line keeps its place."""
    # Docker wraps every line, so a look at two of them spares other logs a search of the whole block.
    line_starts = (0, data.rfind(b"\n", 0, -1) + 1)
    if not any(data.startswith(_DOCKER_START.encode(), start) for start in line_starts):
        return data
    return b"\n".join(_encode(unwrap_line(line)) for line in decode(data).split("\n"))


def _encode(line: str) -> bytes:
    try:
        return line.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return line.encode("utf-8", "surrogatepass")


def is_about_wrapper(sample: Sequence[str], wanted: Collection[str]) -> bool:
    """Whether the columns asked for are those of Docker's JSON, and not those of the lines inside it."""
    wants_docker_keys = bool(wanted) and all(name.partition(".")[0] in _DOCKER_KEYS for name in wanted)
    return wants_docker_keys and any(line.startswith(_DOCKER_START) for line in sample)
