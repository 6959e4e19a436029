"""What a reader has chosen on the page. Each choice is a parameter of its URL, so that a link repeats it."""

from typing import NamedTuple

from starlette.datastructures import QueryParams

from ..core.answers.queries import number_from_text, time_from_text, whole_from_text
from ..core.answers.report import ReportOptions
from ..errors import InvalidValue
from ..outputs.comparison import Order
from ..outputs.text import shown

WHERE = "where."


class Period(NamedTuple):
    """The newest panes, or the one that holds a time, or with neither, the whole window."""

    last: int | None = None
    at: float | None = None


class Choices:
    """`metric`, `site` and `where.NAME` filter the page. `period.M`, `labels.M`, `sites.M` and `all.M` are about M.

    Other parameters are passed over, since programs that share links add their own.
    """

    def __init__(self, query: QueryParams) -> None:
        self._query = query
        self.where = {name.removeprefix(WHERE): value for name, value in query.items() if name.startswith(WHERE)}
        self.site = query.get("site")
        self.metric = query.get("metric")
        #: The server's time of the answers that the page already has.
        self.since = number_from_text("since", query["since"]) if "since" in query else None

    def narrowed(self) -> ReportOptions:
        return {"metrics": () if self.metric is None else (self.metric,), "where": self.where, "site": self.site}

    def filters(self) -> list[dict[str, str]]:
        """Each with the parameter whose removal undoes it."""
        names = [name for name in self._query if name in ("metric", "site") or name.startswith((WHERE, "period."))]
        return [{"name": name, "text": self._worded(name)} for name in names]

    def period(self, metric: str) -> Period:
        text = self.period_text(metric)
        kind, _, argument = text.partition(":")
        if kind == "last":
            return Period(last=whole_from_text("last", argument))
        if kind == "at":
            return Period(at=time_from_text("at", argument))
        if text:
            raise InvalidValue(f"a period is last:PANES or at:TIME, not {text!r:.40}")
        return Period()

    def period_text(self, metric: str) -> str:
        return self._query.get(f"period.{metric}", "")

    def order(self, table: str, metric: str) -> Order | None:
        """A column's name, with a minus sign for the largest first."""
        text = self._query.get(f"{table}.{metric}")
        return None if text is None else Order(text.removeprefix("-"), rising=not text.startswith("-"))

    def shows_all(self, metric: str) -> bool:
        return f"all.{metric}" in self._query

    def _worded(self, name: str) -> str:
        if name.startswith("period."):
            return f"period of {shown(name.removeprefix('period.'))}"
        return f"{shown(name.removeprefix(WHERE))}: {shown(self._query[name])}"
