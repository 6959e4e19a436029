"""`mirror` for a frequency, at the coordinator. An item that was never named is believed to be absent."""

from typing import Any, NamedTuple

from ..reading import Error, Reading
from .frequency_belief import FrequencyBelief
from .replica import MirrorReplica, Scope, counted
from .tables import trimmed

_FOLDED_LOSS = 0.1  # the share of eps that the items of all departed sites together may lose


class FrequencyDigest(NamedTuple):
    """What is known of one run of some streams."""

    elements: int
    radius: int  # of the count
    items: dict[Any, int]
    slack: int  # the radius of an item
    loss: int  # an item may have occurred this often beyond that


class FrequencyReplica(MirrorReplica[FrequencyBelief, FrequencyDigest]):
    """The believed counts of items in each pane."""

    digests: dict[int, FrequencyDigest] | None

    def _new_belief(self) -> FrequencyBelief:
        return FrequencyBelief(self.setting)

    @classmethod
    def _digest(cls, scope: Scope[FrequencyBelief, FrequencyDigest]) -> FrequencyDigest:
        digest = _added(scope)
        items, cut = trimmed(digest.items, int(1 / (_FOLDED_LOSS * scope.setting.eps)))
        return digest._replace(items=items, loss=digest.loss + cut)

    @classmethod
    def _reading(cls, scope: Scope[FrequencyBelief, FrequencyDigest]) -> Reading:
        digest = _added(scope)
        return Reading(
            digest.elements,
            Error.certain(digest.radius + scope.unseen),
            items=digest.items,
            error=Error.certain(digest.slack),
            unseen=digest.loss + scope.unseen,
        )


def _added(scope: Scope[FrequencyBelief, FrequencyDigest]) -> FrequencyDigest:
    tables = [digest.items for digest in scope.digests]
    slack = sum(digest.slack for digest in scope.digests)
    for belief, row in scope.runs:
        tables += belief.tables[: row + 1]
        slack += belief.slack + belief.bonus(row) + belief.excess[row]
    items = tables[0].copy() if tables else {}
    get = items.get
    for table in tables[1:]:
        for item, count in table.items():
            items[item] = get(item, 0) + count
    return FrequencyDigest(*counted(scope), items, slack, sum(digest.loss for digest in scope.digests))
