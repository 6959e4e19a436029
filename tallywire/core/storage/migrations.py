"""Stored state of any released format, as the present one. A protocol's own fields are migrated where it is restored.

Nothing here writes. The next snapshot replaces the old state and its version number in one transaction.
"""

from collections.abc import Sequence
from typing import Any

from ...protocols.state import fields_of
from . import unpack

_EVENTS_1 = ("join", "report", "part")


def site_state(snapshot: bytes, version: int) -> Any:
    stored = unpack(snapshot)
    return _site_from_1(stored) if version == 1 else stored


def coordinator_state(snapshot: bytes, records: Sequence[bytes], version: int) -> tuple[Any, list[Any]]:
    """The snapshot, and the journal's records."""
    stored, journal = unpack(snapshot), [unpack(record) for record in records]
    if version == 1:
        return _coordinator_from_1(stored), [_record_from_1(record) for record in journal]
    return stored, journal


def _configuration(stored: Any) -> list[Any]:
    return fields_of(stored, "configuration", sites=int, metrics=tuple)


def _site_from_1(stored: Any) -> dict[str, Any]:
    name, configuration, incarnation, run, sealed, offset, cursors, held = fields_of(
        stored,
        "site",
        name=str,
        configuration=dict,
        incarnation=bytes,
        run=bytes,
        sealed=int,
        offset=float,
        cursors=dict,
        streams=dict,
    )
    sites, metrics = _configuration(configuration)
    streams, newest, losses = fields_of(held, "streams", streams=dict, newest=dict, losses=dict)
    lanes = []
    for index, options in enumerate(metrics):
        _, dropped, late = losses.get(index, (index, 0, 0))
        state = {
            "streams": {(label, pane): stream for (own, label, pane), stream in streams.items() if own == index},
            "newest": newest.get(index),
            "losses": {"dropped": dropped, "pane": newest.get(index), "late": late, "unsent": {}},
        }
        lanes.append((options, (index, 0, sites), {"streams": state, "queue": []}))
    return {
        "name": name,
        "origin": incarnation,
        "incarnation": incarnation,
        "run": run,
        "sealed": sealed,
        "exposed": sealed,
        "by_index": True,
        "clock": (0.0, offset, 0.0, ""),  # only the skew is known
        "cursors": cursors,
        "catalog": {"offers": [(options, binding, True) for options, binding, _ in lanes], "lanes": lanes},
    }


def _coordinator_from_1(stored: Any) -> dict[str, Any]:
    configuration, run, members, names, departed, joined, traffic, ledger = fields_of(
        stored,
        "coordinator",
        configuration=dict,
        run=bytes,
        members=list,
        names=list,
        departed=list,
        next=int,
        traffic=list,
        ledger=dict,
    )
    sites, metrics = _configuration(configuration)
    tracks, rng = fields_of(ledger, "ledger", tracks=list, rng=dict)
    numbers = {(name, incarnation): number for number, name, incarnation, _, _ in members}
    families = [
        {"tracks": [_track_from_1(index, sites, options, track)], "primary": index, "configured": True}
        for index, (options, track) in enumerate(zip(metrics, tracks, strict=True))
    ]
    return {
        "run": run,
        "traffic": traffic,
        "clock": None,
        "roster": {
            "members": [_member_from_1(*member) for member in members],
            "plans": [(tuple(range(len(metrics))), sites, metrics)],
            "latest": [numbers[key] for key in names],
            "departed": [numbers[key] for key in departed],
            "joined": joined,
        },
        "ledger": {
            "sites": sites,
            "closed": False,
            "families": families,
            "numbered": len(metrics),
            "generations": {},
            "problems": [],
            "rng": rng,
        },
    }


def _member_from_1(number: int, name: str, incarnation: bytes, applied: int, status: str) -> dict[str, Any]:
    return {
        "number": number,
        "name": name,
        "incarnation": incarnation,
        "origin": b"",
        "version": 1,
        "plan": 0,
        "applied": applied,
        "status": status,
        "since": None,
        "retired": False,
        "slots": {},
        "panes": {},
    }


def _track_from_1(number: int, sites: int, options: dict[str, Any], stored: Any) -> dict[str, Any]:
    (newest, dropped, late, late_reports), panes = fields_of(stored, "metric", counters=tuple, panes=dict)
    return {
        "number": number,
        "options": options,
        "sites": sites,
        "superseded": False,
        "users": [],
        "times": (None, None, None),  # when it was created, began and was last used is unknown
        "counters": (dropped, late, late_reports),
        "missing": {newest or 0: dropped} if dropped else {},  # format 1 did not say which pane they belong to
        "totals": {},
        "state": {"newest": newest, "panes": {pane: held | {"opened_at": 0.0} for pane, held in panes.items()}},
    }


def _record_from_1(record: Any) -> dict[str, Any]:
    """Events of this shape are told from later ones by their names."""
    events, traffic = record
    return {
        "events": [[f"{_EVENTS_1[kind]} 1", *fields] for kind, *fields in events],
        "traffic": traffic,
        "clock": None,
    }
