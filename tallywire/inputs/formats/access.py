"""Apache and nginx access logs, in the common and combined formats, with or without a leading virtual host.

A line counts if it reaches its status. A later field that is absent or cut short is missing, as is a `-`. Values keep
the server's escapes.
"""

import re
from collections.abc import Callable, Collection

from tallywire.inputs.encoding import decode
from tallywire.inputs.feed import Block
from tallywire.inputs.fields import Fields, encode
from tallywire.inputs.formats.layout import find_column

NOT_ACCESS = "not an access-log line"

_QUOTED = r'(?:[^"\\]++|\\.)*+'
LINE = re.compile(
    r"\s*+(?:(?P<host>[^\s,]++) (?=[\da-fA-F.:]{3,}+ \S++ \S++ \[))?"
    r"(?P<client>[^\s,]++)(?:, [^\s,]++)*+ (?P<ident>\S++) "
    rf'(?P<user>[^\[]{{1,256}}) \[(?P<time>[^\]]{{1,64}}+)\] "(?P<request>{_QUOTED})" (?P<status>\d{{3}}|-)(?!\S)'
    rf'(?: (?P<bytes>\d++|-)(?!\S)(?: "(?P<referrer>{_QUOTED})"(?: "(?P<agent>{_QUOTED})")?)?(?P<extra>.*))?'
)
_REQUEST = re.compile(r"(?P<method>[A-Z][A-Z_-]*+) (?P<url>.+?)(?: (?P<protocol>HTTP/[\d.]+))?")


def _request_part(request: str, part: str) -> str:
    return (match[part] or "") if (match := _REQUEST.fullmatch(request)) else ""


# For each column: the field of the line that holds it, and how to take it from there.
_COLUMNS: dict[str, tuple[str, Callable[[str], str]]] = {
    "client": ("client", str),
    "user": ("user", str),
    "time": ("time", str),
    "method": ("request", lambda request: _request_part(request, "method")),
    "path": ("request", lambda request: _request_part(request, "url").partition("?")[0]),
    "query": ("request", lambda request: _request_part(request, "url").partition("?")[2]),
    "protocol": ("request", lambda request: _request_part(request, "protocol")),
    "status": ("status", str),
    "bytes": ("bytes", str),
    "referrer": ("referrer", str),
    "agent": ("agent", str),
    "url": ("request", lambda request: _request_part(request, "url")),
    "request": ("request", str),
    "host": ("host", str),
    "ident": ("ident", str),
    "extra": ("extra", lambda rest: "" if rest.count('"') % 2 else rest),
}


class AccessParser:
    """Splits blocks of an access log."""

    def __init__(self, wanted: Collection[str]) -> None:
        names = list(_COLUMNS)
        self._columns = {name: _COLUMNS[names[find_column(name, names)]] for name in wanted}

    def parse(self, block: Block) -> Fields:
        texts = decode(block.data).split("\n")[:-1]
        matches = [LINE.match(text.lstrip("\ufeff\0")) for text in texts]
        fields = Fields({}, [line for line, match in enumerate(matches) if match], len(texts))
        fields.unreadable = [
            (NOT_ACCESS, line) for line, text in enumerate(texts) if not matches[line] and text.strip()
        ]
        for name, (group, take) in self._columns.items():
            column = encode([match[group] or "" for match in matches if match])
            column.values[:] = ["" if value == "-" else take(value) for value in column.values]
            fields.columns[name] = column
        return fields
