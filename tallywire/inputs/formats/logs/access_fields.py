"""The two open-ended parts of an access-log line: the head before its time, and the extra fields after its agent."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tallywire.inputs.formats.layout import fold
from tallywire.inputs.formats.logs.parts import QUOTED, unless_dash

ADDRESS_CHARACTERS = re.compile(r"[0-9a-fA-F.:]*+")

_ADDRESS = r"(?:\d{1,3}(?:\.\d{1,3}){3}(?::\d+)?|[0-9a-fA-F]{0,4}(?::[0-9a-fA-F]{0,4}){2,7}(?:\.\d{1,3}){0,3})"
_IS_ADDRESS = re.compile(rf"(?!\d\d:\d\d:\d\d(?:\.\d+)?$){_ADDRESS}", re.ASCII).fullmatch
# A colour's escape code, brackets, or the file name that grep puts first.
_AROUND_ADDRESS = re.compile(rf'(?:.*\x1b\[[\d;]*m|[0-9a-fA-F.:]*+[^:]++:|[\["(])({_ADDRESS})[\]")]?', re.ASCII)
_ADDRESS_LIST = re.compile(rf"{_ADDRESS}(?:, ?\S+)*", re.ASCII)
_HOST = re.compile(r"(?:[\w.*-]*[A-Za-z_][\w.-]*|\d+(?:\.\d+){3}|\[[0-9a-fA-F:]+\])(?::\d+)?", re.ASCII)
_LONGEST_WORD = 260  # a host name with its port; the patterns above need not be tried on more

_KEY = r"[A-Za-z_][\w.-]*+"
# nginx joins the values of several upstream servers with ", " or " : ". As one field they shift no later one.
_BARE = rf'[^\s,]++(?:(?:,|, | : )(?!{_KEY}=|")[^\s,]++)*+'
_EXTRA = re.compile(rf'(?:({_KEY})=)?(?:"({QUOTED})"|\[([^\[\]]*+)\](?!\S)|({_BARE})|(?<==))', re.ASCII)
_FRACTION = re.compile(r"\d{1,6}\.\d++", re.ASCII)  # more digits than that are a Unix time

REQUEST_TIME_KEYS = ("request_time", "rt")
_FORWARDED_KEYS = ("forwarded_for", "xff", "x_forwarded_for", "http_x_forwarded_for")


class Head(NamedTuple):
    """Who made a request, and of which virtual host."""

    host: str
    client: str
    ident: str
    user: str


def read_head(head: str) -> Head:
    """Read `[prefix] [host] client[, proxy...] ident user` from the right, since a prefix can be anything."""
    words = head.lstrip("\0\ufeff").split(" ")
    last = _find_client(words)
    if last is None:
        return Head("", "", "", "")
    first = last
    while first and words[first - 1].endswith(","):
        first -= 1
    client = _bare_address(words[first].partition(",")[0])
    before = words[first - 1] if first else ""
    host = before if _is_host(words, first - 1) else ""
    # Some formats put the host after the client.
    if not ADDRESS_CHARACTERS.fullmatch(client) and _IS_ADDRESS(before):
        host, client = client, before
    ident = words[last + 1] if last + 1 < len(words) else ""
    user = " ".join(words[last + 2 :])
    return Head(*map(unless_dash, (host, client, ident, "" if user == '""' else user)))


def _find_client(words: list[str]) -> int | None:
    """The place of the word before the ident. That is nearly always a dash, but a user's name may have spaces."""
    for place in range(len(words) - 3, -1, -1):
        if words[place + 1] == "-":
            # The dashes of an RFC 5424 header come before an address.
            if not any(map(_IS_ADDRESS, words[place + 2 : -1])):
                return place
            break
    places = [*range(len(words) - 3, -1, -1), *range(max(len(words) - 2, 0), len(words))]
    return next((place for place in places if _IS_ADDRESS(words[place])), len(words) - 3 if len(words) >= 3 else None)


def _bare_address(word: str) -> str:
    if ADDRESS_CHARACTERS.fullmatch(word) or len(word) > _LONGEST_WORD:
        return word
    return match[1] if (match := _AROUND_ADDRESS.fullmatch(word)) else word


def _is_host(words: list[str], place: int) -> bool:
    """A name with no dot, such as CRI's `F`, is a host only where a prefix has plainly ended."""
    if place < 0 or len(words[place]) > _LONGEST_WORD or not _HOST.fullmatch(words[place]):
        return False
    return place == 0 or "." in words[place] or ":" in words[place] or words[place - 1].endswith((":", "|"))


class Extra(NamedTuple):
    """One field after the agent. Its key is empty unless it is written `key=value`."""

    key: str
    value: str
    quoted: bool


def whole_extra(rest: str) -> str:
    """All that follows the agent, unless the line was cut short inside a quote."""
    return "" if (rest.count('"') - rest.count('\\"')) % 2 else unless_dash(rest.strip())


def read_extras(rest: str) -> Iterator[Extra]:
    for key, quoted, bracketed, bare in _EXTRA.findall(whole_extra(rest) and rest):
        yield Extra(key, unless_dash(quoted or bracketed or bare), not bare)


def extra_at(rest: str, place: int) -> str:
    """The extra field at a place, from 1."""
    return next((extra.value for number, extra in enumerate(read_extras(rest), 1) if number == place), "")


def extra_named(rest: str, key: str) -> str:
    return next((extra.value for extra in read_extras(rest) if extra.key and fold(extra.key) == fold(key)), "")


def request_time(rest: str) -> str:
    """nginx's `$request_time`: by its key, or else the first fraction, as formats put it before the upstream's."""
    extras = list(read_extras(rest))
    for extra in extras:
        if extra.key in REQUEST_TIME_KEYS:
            return extra.value
    fractions = [extra for extra in extras if not extra.key and _FRACTION.fullmatch(extra.value)]
    return min(fractions, key=lambda extra: extra.quoted).value if fractions else ""


def forwarded_for(rest: str) -> str:
    """The first address of an X-Forwarded-For list, which nginx's stock format puts right after the agent."""
    for place, extra in enumerate(read_extras(rest)):
        is_stock = place == 0 and extra.quoted and not extra.key
        if extra.key in _FORWARDED_KEYS or (is_stock and _ADDRESS_LIST.fullmatch(extra.value)):
            return extra.value.partition(",")[0]
    return ""
