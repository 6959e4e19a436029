"""The fast path for access logs: find the fields of all ordinary lines of a block at once, from their quotes.

It only ever declines: a line of any other shape is left to the grammar in `access.py`, and both give the same values.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tallywire.inputs.formats.logs.access_fields import ADDRESS_CHARACTERS
from tallywire.inputs.formats.logs.parts import Part
from tallywire.inputs.formats.logs.spans import (
    Bytes,
    Mask,
    Places,
    Spans,
    begin_with,
    distance_back,
    interleave,
    is_digit,
)
from tallywire.inputs.model import Floats, Text

# How far to look for the other end of a field: a time with its zone, and an IPv6 address.
_TIME_REACH = 32
_ADDRESS_REACH = 48

# A float holds every number of this many digits exactly.
SIZE_DIGITS = 15

_COMMON_METHODS = ("GET", "POST", "HEAD", "PUT", "DELETE", "OPTIONS", "PATCH")
_PROTOCOL_BYTES = len(" HTTP/1.1")


class _Request(NamedTuple):
    """The parts of each request, which mean something only where it `is_plain`."""

    is_plain: Mask
    method: Spans
    url: Spans
    protocol: Spans


class RegularLines:
    """The lines of a block that read `head [time] "request" status size ["referrer" "agent"] extra`."""

    def __init__(self, block: bytes) -> None:
        self._bytes = Bytes(block)
        feeds = self._bytes.find_all("\n")
        self._lines = Spans(feeds[:-1] + 1, feeds[1:])
        self.count = len(feeds) - 1
        self.is_regular = np.ones(self.count, np.bool_)
        fields = self._find_fields()
        self._fields = {name: spans.where(self.is_regular) for name, spans in fields.items()}
        self.other_lines = np.flatnonzero(~self.is_regular)

    def other_texts(self) -> Iterator[bytes]:
        for line in self.other_lines.tolist():
            yield self._bytes.data[self._lines.starts[line] : self._lines.ends[line]]

    def column(self, name: str | None, part: Part) -> Text:
        """A column of the regular lines. Some, known by `name`, can be cut out without a look at their whole field."""
        field = self._fields[part.field]
        if name == "client":
            is_cut, cut = self._clients()
        elif name in ("method", "url", "protocol", "path", "query"):
            is_cut = self._request.is_plain
            cut = self._bytes.text(self._request_part(name).where(is_cut))
        else:
            return part.of(self._bytes.text(field))
        return interleave(is_cut, cut, part.of(self._bytes.text(field.where(~is_cut))))

    def sizes(self) -> Floats:
        return self._bytes.whole_numbers(self._fields["bytes"])

    def _find_fields(self) -> dict[str, Spans]:
        """The spans of each field. Those of a line that turns out not to be regular mean nothing."""
        text = self._bytes
        starts = self._lines.starts
        ends = self._lines.ends - (text.codes[self._lines.ends - 1] == ord("\r"))
        quotes, counts = self._find_quotes()
        self.is_regular &= counts >= 2
        request = Spans(quotes[0] + 1, quotes[1])
        time = self._find_time(quotes[0] - 2)
        self.is_regular &= time.starts - 2 >= starts
        status = Spans(request.ends + 2, request.ends + 5)
        self.is_regular &= text.has(request.ends, '" ') & text.has(status.ends, " ")
        for place in range(3):
            self.is_regular &= is_digit(text.codes[status.starts + place])
        size = self._find_size(status.ends + 1, ends)
        is_combined = text.has(size.ends, ' "')
        self.is_regular &= ~is_combined | ((counts >= 6) & text.has(quotes[3], '" "'))

        def combined(first_quote: Places, last_quote: Places) -> Spans:
            return Spans(np.where(is_combined, first_quote + 1, ends), np.where(is_combined, last_quote, ends))

        return {
            "head": Spans(starts, time.starts - 2),
            "time": time,
            "request": request,
            "status": status,
            "bytes": size,
            "referrer": combined(quotes[2], quotes[3]),
            "agent": combined(quotes[4], quotes[5]),
            "extra": Spans(np.where(is_combined, quotes[5] + 1, size.ends), ends),
        }

    def _find_quotes(self) -> tuple[list[Places], Places]:
        """The places of each line's first six quotes, as far as it has them, and how many it has."""
        lines = self._lines
        quotes = self._bytes.find_all('"')
        escaped = quotes[self._bytes.codes[quotes - 1] == ord("\\")]
        self.is_regular[lines.ends.searchsorted(escaped)] = False
        firsts = quotes.searchsorted(lines.starts)
        counts = np.diff(firsts, append=len(quotes))
        padded = np.append(quotes, np.full(6, lines.ends[-1]))
        return [padded[firsts + number] for number in range(6)], counts

    def _find_time(self, ends: Places) -> Spans:
        before = self._bytes.before(ends, _TIME_REACH)
        starts = ends - distance_back((before == ord("[")) | (before == ord("]")))
        self.is_regular &= self._bytes.has(ends, "] ") & self._bytes.has(starts - 2, " [") & (starts < ends)
        return Spans(starts, ends)

    def _find_size(self, starts: Places, line_ends: Places) -> Spans:
        digits = is_digit(self._bytes.after(starts, SIZE_DIGITS + 1)).argmin(axis=1)
        ends = starts + digits + self._bytes.has(starts, "-")
        self.is_regular &= (starts < ends) & ((ends == line_ends) | self._bytes.has(ends, " "))
        return Spans(starts, ends)

    def _clients(self) -> tuple[Mask, Text]:
        """The clients of the heads that end in `address - -`, with no list of proxies."""
        text = self._bytes
        head = self._fields["head"]
        ends = head.ends - len(" - -")
        before = text.before(ends, _ADDRESS_REACH)
        starts = ends - distance_back(before <= ord(" "))
        starts_word = (starts == head.starts) | (text.has(starts - 1, " ") & ~text.has(starts - 2, ","))
        is_cut = text.has(ends, " - -") & (head.starts <= starts) & (starts < ends) & starts_word
        clients = text.text(Spans(starts, ends).where(is_cut))
        if not ADDRESS_CHARACTERS.fullmatch("".join(clients.values)):
            is_address = np.array([bool(ADDRESS_CHARACTERS.fullmatch(value)) for value in clients.values])
            is_cut[is_cut] = is_address[clients.codes]
            clients = text.text(Spans(starts, ends).where(is_cut))
        return is_cut, clients

    @cached_property
    def _request(self) -> _Request:
        text = self._bytes
        starts, ends = self._fields["request"]
        lengths = np.zeros(len(starts), np.intp)
        words = text.words(starts)
        for method in _COMMON_METHODS:
            lengths[begin_with(words, f"{method} ")] = len(method)
        url = Spans(starts + lengths + 1, ends - _PROTOCOL_BYTES)
        has_version = is_digit(text.codes[ends - 3]) & text.has(ends - 2, ".") & is_digit(text.codes[ends - 1])
        is_plain = (lengths > 0) & (url.starts < url.ends) & text.has(url.ends, " HTTP/") & has_version
        return _Request(is_plain, Spans(starts, starts + lengths), url, Spans(url.ends + 1, ends))

    def _request_part(self, name: str) -> Spans:
        url = self._request.url
        if name not in ("path", "query"):
            return {"method": self._request.method, "url": url, "protocol": self._request.protocol}[name]
        marks = np.append(self._bytes.find_all("?"), len(self._bytes.data))
        path_ends = np.minimum(marks[marks.searchsorted(url.starts)], url.ends)
        if name == "path":
            return Spans(url.starts, path_ends)
        return Spans(np.minimum(path_ends + 1, url.ends), url.ends)
