"""How the state of each part changed from one version of the stored format to the next.

To change a part's fields, raise `state.VERSION` and add a table of steps for the version before. A step edits one
part's own fields. The parts inside it are then migrated in their turn.

This module imports every method, so it is itself imported only when old state is restored.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..errors import StateError
from . import deterministic, sampling
from .base import Stateful
from .dithered import count as dithered_count
from .dithered import frequency as dithered_frequency
from .dithered import rank as dithered_rank
from .mirror.count import Belief, CountReplica
from .mirror.frequency import FrequencyBelief, FrequencyReplica
from .mirror.rank_belief import RankBelief
from .randomized import count as randomized_count
from .randomized import frequency as randomized_frequency
from .randomized.count import CoordinatorRounds
from .replicated import OnePaneCoordinator, OnePaneSite
from .summaries import FoldedPoints

State = dict[str, Any]


def migrated(part: Stateful, state: State, version: int) -> State:
    """The part's own fields as the present version has them. `state` stays as it is."""
    owner = type(part).__name__
    for old, steps in _STEPS.items():
        if old >= version and (step := steps.get(type(part))):
            state = dict(state)
            try:
                step(state)
            except KeyError as error:
                raise StateError(f"the stored state of a {owner} lacks the field {error}") from None
            except (TypeError, ValueError, IndexError) as error:
                raise StateError(f"the stored state of a {owner} is not of format {old}: {error}") from None
    return state


def _add(state: State, **fields: Any) -> None:
    if early := state.keys() & fields.keys():
        raise ValueError(f"it has the unknown field {min(early)!r}")
    state.update(fields)


def _add_turnover(state: State, sites: Iterable[int] = ()) -> None:
    _add(state, turnover={"present": set(sites), "departed": 0, "crowded": False})


def _name_forgotten(state: State) -> None:
    state["forgotten"] = tuple(state["forgotten"])


def _wrap_items(state: State) -> None:
    state["items"] = {"estimates": state["items"], "error": 0}


def _dithered_count(state: State) -> None:
    _name_forgotten(state)
    _add_turnover(state, state["counts"])


def _dithered_rank_site(state: State) -> None:
    plan = state.pop("stride"), state.pop("fan"), state.pop("inner")
    _add(state, plan=plan, heard=state["bound"], crowded=False)


def _dithered_rank(state: State) -> None:
    _name_forgotten(state)
    _add_turnover(state, state["plans"])
    _add(state, surplus=0)


def _deterministic_frequency(state: State) -> None:
    _wrap_items(state)
    _add_turnover(state)


def _sampling_rank(state: State) -> None:
    _add(state, extent=state.pop("edges")["extent"])


def _folded_points(state: State) -> None:
    _add(state, summary=None, waiting=len(state["values"]) + len(state["fresh_values"]))


def _belief(state: State) -> None:
    _add(state, fall_age=None)


def _digests(state: State) -> None:
    """They did not keep the lead apart, so it passes for elements that were told."""
    if state["digests"] is not None:
        state["digests"] = {pane: (*own[:2], own[0], *own[2:]) for pane, own in state["digests"].items()}


def _one_pane_coordinator(state: State) -> None:
    """Its replicas are restored without a version. A distinct count's has its belief inside its counter."""

    def with_belief(replica: State) -> State:
        if "counter" in replica:
            return replica | {"counter": with_belief(replica["counter"])}
        return replica | {"belief": replica["belief"] | {"fall_age": None}}

    state["states"] = {site: with_belief(replica) for site, replica in state["states"].items()}
    _add(state, whole=False)


#: For each old version in order, the step to the next for each part that changed.
_STEPS: Mapping[int, Mapping[type[Stateful], Callable[[State], None]]] = {
    1: {
        dithered_count.CountSite: lambda state: _add(state, crowded=False),
        dithered_count.CountCoordinator: _dithered_count,
        dithered_frequency.FrequencyCoordinator: _wrap_items,
        dithered_rank.RankSite: _dithered_rank_site,
        dithered_rank.RankCoordinator: _dithered_rank,
        randomized_count.CountCoordinator: _name_forgotten,
        randomized_frequency.FrequencyCoordinator: _wrap_items,
        deterministic.FrequencyCoordinator: _deterministic_frequency,
        deterministic.RankCoordinator: _add_turnover,
        sampling.RankCoordinator: _sampling_rank,
        CoordinatorRounds: lambda state: _add_turnover(state, state["counts"]),
        FoldedPoints: _folded_points,
    },
    2: {
        Belief: _belief,
        FrequencyBelief: _belief,
        RankBelief: _belief,
        CountReplica: _digests,
        FrequencyReplica: _digests,
        OnePaneSite: lambda state: _add(state, whole=False),
        OnePaneCoordinator: _one_pane_coordinator,
    },
}
