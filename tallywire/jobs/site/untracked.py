"""The account of StatsD samples that no metric took."""

from collections import Counter
from collections.abc import Iterator

from ..._log import log
from ...actors.site.connect import Site
from ...limits import NAME_CHARS
from . import limits

_OTHER_NAMES = "(other names)"


class Untracked:
    """Counts by cause and name, and tells the log and the coordinator. A cause reads on from a number: "3 gauges"."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._totals: dict[str, Counter[str]] = {}
        self._names = 0
        self._untold: Counter[tuple[str, str]] = Counter()

    def add(self, name: str, cause: str, count: int = 1) -> None:
        names = self._totals.get(cause) or self._totals.setdefault(cause, Counter())
        name = name[:NAME_CHARS]
        if name not in names and self._names >= limits.UNTRACKED_NAMES:
            name = _OTHER_NAMES
        if name not in names:
            self._names += 1
            if self._names <= limits.LOGGED_NAMES or not names:
                log.warning(f"StatsD: skipping {cause}: {name!r}")
            if self._names == limits.LOGGED_NAMES:
                log.warning("StatsD: further names are shown at the coordinator, and here on exit")
        names[name] += count
        self._untold[name, cause] += count

    def tell_coordinator(self) -> None:
        for (name, cause), count in self._untold.items():
            self._site.reject(name, f"StatsD {cause}", count)
        self._untold.clear()

    def summary(self) -> Iterator[str]:
        for cause, names in self._totals.items():
            shown = ", ".join(f"{name!r} {count:,}" for name, count in names.most_common(limits.LOGGED_NAMES))
            more = f" and {len(names) - limits.LOGGED_NAMES:,} more names" if len(names) > limits.LOGGED_NAMES else ""
            yield f"StatsD: skipped {names.total():,} {cause}: {shown}{more}"
