"""One connection of a site, and what waits to be sent on it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..metrics import Metric
from ..protocols.base import Message, words
from ..wire.keys import Key, Traffic
from ..wire.news import Admitted, News, Notice, Offer, Synced, Time, Verdict, encode_notice
from .members import Member

_NEWS_MESSAGES = 1024  # in one frame


@dataclass(slots=True)
class Meter:
    """Counts the traffic of all site links."""

    messages: int = 0
    words: int = 0
    bytes: int = 0

    @property
    def traffic(self) -> Traffic:
        return Traffic(self.messages, self.words, self.bytes)


@dataclass
class Due:
    """What a site is to be told. Only the latest on each subject is kept, so it is bounded however slow the site is."""

    acked: int | None = None
    size: int = 0  # bytes of the reports that `acked` covers
    messages: dict[tuple[Key, int], Message] = field(default_factory=dict)  # by stream and kind
    admitted: dict[tuple[int, int], Admitted] = field(default_factory=dict)  # by metric and pane
    offers: dict[str, Offer] = field(default_factory=dict)
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    time: Time | None = None
    synced: Synced | None = None

    def absorb(self, later: "Due") -> None:
        self.acked = self.acked if later.acked is None else later.acked
        self.size += later.size
        self.messages.update(later.messages)
        self.admitted.update(later.admitted)
        self.offers.update(later.offers)
        self.verdicts.update(later.verdicts)
        self.time = later.time or self.time
        self.synced = later.synced or self.synced

    def keep_panes(self, is_kept: Callable[[int, int], bool]) -> None:
        """`is_kept` takes a metric's number and a pane."""
        messages = self.messages.items()
        self.messages = {(key, kind): sent for (key, kind), sent in messages if is_kept(key.number, key.pane)}
        self.admitted = {place: labels for place, labels in self.admitted.items() if is_kept(*place)}


class Peer:
    """News is `staged` until what it depends on is committed, and then `ready` until the driver takes it."""

    def __init__(self, member: Member, greeting: bytes, meter: Meter) -> None:
        self.member = member
        self.staged: Due | None = None
        self.ready: Due | None = None
        self.declared: dict[int, Metric | str] = {}  # by serial number; text is a refusal
        self.verdicts: dict[int, Verdict] = {}  # the last that were staged
        self.lag = 0.0  # as it was last told
        self.received = 0  # frames
        self.told = 0  # frames
        self.unacknowledged = 0  # bytes, in version 1; the driver adds to it as they arrive
        self.closed = False
        self._greeting = greeting
        self._meter = meter
        self._places: dict[int, int] | None = None  # in version 1, what it calls the metric of each number
        if member.plan is not None and member.version == 1:
            self._places = {number: place for place, number in enumerate(member.plan.numbers)}

    def take(self) -> bytes:
        due, self.ready = self.ready, None
        if due is None:
            return b""
        frames = [self._greeting] if self._greeting else []
        self._greeting = b""
        notices: list[Notice | None] = [*due.offers.values(), *due.verdicts.values(), due.time]
        notices += [*self._news(due), due.synced]
        frames += [encode_notice(notice) for notice in notices if notice is not None]
        data = b"".join(frames)
        self.unacknowledged -= due.size
        self.told += len(frames)
        self._meter.bytes += len(data)
        return data

    def _news(self, due: Due) -> list[News]:
        places = self._places
        admitted = list(due.admitted.values())
        messages = [(key, message) for (key, _), message in due.messages.items()]
        if places is not None:
            admitted = [row._replace(number=places[row.number]) for row in admitted if row.number in places]
            messages = [(key._replace(number=places[key.number]), message) for key, message in messages]
        news = [News(0, {}, [row]) for row in admitted]
        for start in range(0, len(messages), _NEWS_MESSAGES):
            entries: dict[Key, list[Message]] = {}
            for key, message in messages[start : start + _NEWS_MESSAGES]:
                entries.setdefault(key, []).append(message)
                self._meter.messages += 1
                self._meter.words += words(message)
            news.append(News(due.acked or 0, entries))
        if due.acked is not None and not messages:
            news.append(News(due.acked, {}))
        return news
