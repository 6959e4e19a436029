"""What a site keeps in storage: one snapshot, and its unacknowledged reports as the records."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_type_hints

from ...protocols.state import fields_of
from ..storage.migrations import site_state
from ..storage.packing import pack
from ..storage.store import Storage
from .outbox import Outbox, Sealed


class Saved(NamedTuple):
    """The snapshot."""

    name: str
    origin: bytes
    incarnation: bytes
    run: bytes
    sealed: int  # the number of the last record
    exposed: int  # reports up to here may have been sent
    by_index: bool  # whether the reports name metrics as wire format 1 did
    clock: tuple  # type: ignore[type-arg]
    cursors: dict  # type: ignore[type-arg]
    catalog: dict  # type: ignore[type-arg]


def save(storage: Storage, saved: Saved, outbox: Outbox, last_saved: int) -> None:
    """The reports up to `last_saved` are in storage already."""
    unsaved = outbox.newest(outbox.sealed - max(last_saved, outbox.acked))
    storage.write(unsaved, pack(saved._asdict()), keep=len(outbox))


def load(storage: Storage) -> tuple[Saved, Outbox] | None:
    snapshot, reports = storage.load()
    if not snapshot:
        return None
    types: dict[str, Any] = get_type_hints(Saved)
    saved = Saved(*fields_of(site_state(snapshot, storage.version), "site", **types))
    return saved, _outbox(saved, reports)


def _outbox(saved: Saved, reports: Sequence[bytes]) -> Outbox:
    outbox = Outbox(saved.sealed - len(reports))
    for report in reports:
        outbox.append(Sealed(report))
    outbox.exposed = min(max(saved.exposed, outbox.acked), saved.sealed)
    return outbox
