"""When two definitions of one name are the same, and when their elements can share an answer."""

from functools import lru_cache
from typing import Any

from .. import limits
from .base import Metric, method_name, pane_seconds
from .kinds import to_dict

Identity = tuple[tuple[str, Any], ...]

_WITHOUT_PLAN = ("exact", "deterministic", "mirror", "hyperloglog")


@lru_cache(maxsize=limits.DECLARATIONS)  # the sites of a swarm then share one copy
def identity(metric: Metric) -> Identity:
    """Equal for two metrics that differ at most in their description."""
    return tuple(option for option in to_dict(metric).items() if option[0] != "description")


def needs_plan(metric: Metric) -> bool:
    """Whether its protocol depends on the planned number of sites."""
    return method_name(metric) not in _WITHOUT_PLAN


def conflict(held: Metric, new: Metric) -> str:
    """Why the two cannot be added up, or nothing if they can. Labels, errors and methods may differ."""
    if held.kind != new.kind:
        return f"it is a {held.kind}, not a {new.kind}"
    if held.unit and new.unit and held.unit != new.unit:
        return f"its unit is {held.unit!r}, not {new.unit!r}"
    same_panes = pane_seconds(held) == pane_seconds(new) and (held.time is None) == (new.time is None)
    # Separate panes can simply be kept for longer, but a sliding window is one whole.
    if not same_panes or (held.panes != new.panes and (held.over or new.over)):
        return f"it has {_window(held)}, not {_window(new)}"
    return ""


def _window(metric: Metric) -> str:
    if not pane_seconds(metric):
        return "no window"
    return f"{metric.panes} panes of {pane_seconds(metric):g} s by {'event' if metric.time else 'arrival'} time"
